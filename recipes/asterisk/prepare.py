"""Put Asterisk's English prompts beside their transcripts: python prepare.py FOLDER [SOUNDS TRANSCRIPTS]"""

import shutil
import sys
from pathlib import Path

from ctxam.text.files import read_lines

DEBIAN = "/usr/share/asterisk/sounds/en_US_f_Allison", "/usr/share/doc/asterisk-core-sounds-en/core-sounds-en.txt.gz"

if len(sys.argv) not in (2, 4):
    sys.exit(__doc__)
folder, (sounds, transcripts) = Path(sys.argv[1], "allison"), map(Path, sys.argv[2:] or DEBIAN)
folder.mkdir(parents=True)  # one folder, since one speaker says them all
for _, line in read_lines(transcripts):
    name, _, text = line.partition(":")
    if (sounds / f"{name}.wav").is_file():
        shutil.copy(sounds / f"{name}.wav", folder / f"{name.replace('/', '-')}.wav")
        (folder / f"{name.replace('/', '-')}.txt").write_text(text.strip() + "\n", encoding="utf-8")
