"""Phone durations in a synthesiser's frames: python durations.py MODEL AUDIO "what was said" """

import sys

import soundfile

import ctxam

HOP = 256 / 22_050  # the synthesiser's, in seconds
model, audio, text = sys.argv[1:]

ends = []
for word in ctxam.load_model(model).align(audio, text):
    ends += [("pause", word.start), *((phone.text, phone.end) for phone in word.phones)]
ends.append(("pause", soundfile.info(audio).duration))

# Rounding the boundaries, not the lengths, makes the durations add up to the recording.
position = 0
for symbol, end in ends:
    if (frames := round(end / HOP) - position) > 0:
        print(symbol, frames)
        position += frames
