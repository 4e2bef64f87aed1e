import json

import av
import numpy as np
import pytest
import soundfile
from pympi.Elan import Eaf
from support import run_ctxam

from ctxam import CtxamError, Utterance
from ctxam.corpus.audio import read_audio
from ctxam.corpus.layouts import read_utterances
from ctxam.corpus.transcripts import read_transcript
from ctxam.text.lexicon_files import read_lexicon

RATE = 16_000
SWEEP = (np.sin(np.arange(2 * RATE) ** 1.5 / 300) / 4).astype(np.float32)


def with_audio(folder, samples=SWEEP, **files):
    soundfile.write(folder / "a.wav", samples, RATE)
    for name, text in files.items():
        (folder / name.replace("_", ".")).write_text(text, encoding="utf-8")
    return read_utterances(folder)


def grid(*tiers):
    lines = [f'"ooTextFile" "TextGrid" 0 2 <exists> {len(tiers)}']
    for name, *intervals in tiers:
        lines += [f'"IntervalTier" "{name}" 0 2 {len(intervals)}', *(f'{a} {b} "{text}"' for a, b, text in intervals)]
    return "\n".join(lines)


@pytest.mark.parametrize(("suffix", "codec"), [("m4a", "aac"), ("mkv", "flac"), ("mov", "pcm_s16le")])
def test_a_container_s_segments_are_at_their_own_times(tmp_path, suffix, codec):
    with av.open(str(tmp_path / f"a.{suffix}"), "w") as container:
        stream = container.add_stream(codec, RATE, layout="mono")
        frame = av.AudioFrame.from_ndarray(SWEEP[None], "flt", "mono")
        frame.sample_rate, frame.pts = RATE, 0
        container.mux([*stream.encode(frame), *stream.encode(None)])
    (utterance,) = read_utterances(tmp_path)
    samples, rate = read_audio(utterance, 1.0, 0.5)
    assert rate == RATE and np.corrcoef(samples, SWEEP[RATE : RATE + 8000])[0, 1] > 0.95


def test_a_playlist_cannot_name_another_file(tmp_path):
    soundfile.write(tmp_path / "other.wav", SWEEP, RATE)
    (tmp_path / "a.mp4").write_text("ffconcat version 1.0\nfile other.wav\n")
    with pytest.raises(CtxamError, match=r"a\.mp4"):
        read_audio(Utterance("a", tmp_path / "a.mp4"))


@pytest.mark.parametrize("size", [0, 2000])
def test_the_audio_is_trusted_over_its_header(tmp_path, size):
    soundfile.write(tmp_path / "a.wav", SWEEP, RATE)
    data = bytearray((tmp_path / "a.wav").read_bytes())
    data[4:8], data[40:44] = (36 + size).to_bytes(4, "little"), size.to_bytes(4, "little")
    (tmp_path / "a.wav").write_bytes(data)
    assert read_audio(Utterance("a", tmp_path / "a.wav"))[0] == pytest.approx(SWEEP, abs=1e-4)


@pytest.mark.parametrize(
    "files",
    [
        {"a_srt": "1\n00:00:00,100 --> 00:00:01,000\n<i>see the</i>\n\n2\n00:00:01,000 --> 00:00:02,000\nmoon\n"},
        {"a_vtt": "WEBVTT\n\nNOTE x\n\n00:00.100 --> 00:01.000\n<v Ann>see the\n\nlast\n00:01.000 --> 00:02.000\nmoon"},
        {"a_json": json.dumps({"text": "", "segments": [{"start": 0, "text": " see the"}, {"text": " moon"}]})},
        {"a_lab": "0 100 sil\n100 200 see\n200 300 the -4.5\n300 400 moon\n"},
        {"a_TextGrid": '"Praat chronological TextGrid text file" 0 2\n1\n"IntervalTier" "a" 0 2\n1 0 2 "see the moon"'},
        {
            "a_TextGrid": grid(
                ("words", (0.1, 0.5, "see"), (0.5, 0.7, "the"), (0.7, 1, "moon")), ("phones", (0, 1, "S"))
            )
        },
        {"list_tsv": 'path\tsentence\tspeaker\na.wav\t"see the\nmoon"\tann\n'},
        {"wav_scp": "a a.wav", "segments": "u a 0.00 -1.000", "text": "u see the moon"},
        {"a_txt": "see the moon", "prices_csv": "tea|2\n"},
    ],
    ids=lambda files: next(iter(files)),
)
def test_each_kind_of_transcript_gives_its_words(tmp_path, files):
    (utterance,) = with_audio(tmp_path, **files)
    assert (utterance.words, utterance.problem) == (("see", "the", "moon"), "")


def test_elan_s_speakers_are_utterances_and_its_translations_are_not(tmp_path):
    file = Eaf()
    file.add_linguistic_type("gloss", "Symbolic_Association", timealignable=False)
    for name, start in ("Ann", 0), ("Bob", 1000):
        file.add_tier(name)
        file.add_annotation(name, start, start + 900, f"I am {name}")
    file.add_tier("French", "gloss", parent="Ann")
    file.add_ref_annotation("French", "Ann", 10, "je suis Ann")
    file.to_file(str(tmp_path / "a.eaf"))
    assert [(one.speaker, one.text, one.start) for one in with_audio(tmp_path)] == [
        ("Ann", "I am Ann", 0),
        ("Bob", "I am Bob", pytest.approx(0.7)),
    ]


def test_a_tier_of_sentences_keeps_its_times_whatever_its_name(tmp_path):
    (utterance,) = with_audio(tmp_path, a_TextGrid=grid(("words", (1, 2, "see the moon"))))
    assert (utterance.start, utterance.end) == (1, 2)


@pytest.mark.parametrize(
    ("gains", "channels"),
    [([[1, 1], [1, 1]], [0, 1]), ([[0.1, 1], [1, 0.1]], [1, 0]), ([[1, 0], [1, 0]], [None, None])],
)
def test_each_speaker_gets_the_channel_in_which_they_speak(tmp_path, gains, channels):
    tiers = grid(("Ann", (0, 1, "see the")), ("Bob", (1, 2, "new moon")))
    utterances = with_audio(tmp_path, SWEEP[:, None] * np.repeat(gains, RATE, axis=0), a_TextGrid=tiers)
    assert [one.channel for one in utterances] == channels


def test_lhotse_s_arrays_and_padded_cuts(tmp_path):
    recording = {"id": "a", "sources": [{"type": "file", "channels": [0], "source": "a.wav"}], "duration": 2.0}
    supervision = {"id": "u", "recording_id": "a", "start": 0.5, "duration": 1, "text": "see"}
    (alone,) = with_audio(tmp_path, recordings_json=json.dumps([recording], indent=1))
    tracks = [
        {"cut": {"type": "PaddingCut"}},
        {"cut": {"start": 0.25, "recording": recording, "supervisions": [supervision]}},
    ]
    (padded,) = with_audio(tmp_path, cuts_jsonl=json.dumps({"id": "c", "tracks": tracks}))
    (listed,) = with_audio(tmp_path, supervisions_json=json.dumps([supervision], indent=1))
    assert [(one.text, one.start) for one in (alone, padded, listed)] == [(None, 0), ("see", 0.75), ("see", 0.5)]


def test_no_file_is_passed_over_in_silence(tmp_path, caplog):
    with_audio(tmp_path, a_txt="see", a_TextGrid=grid(("a", (0, 1, "new moon"))), b_txt="see", c_txt="see")
    printed = run_ctxam("check", f"data={tmp_path}")
    assert "b.txt: there is no audio" in printed and "c.txt: there is no audio" in printed
    assert "a.TextGrid" in printed + caplog.text
    soundfile.write(tmp_path / "d.wav", SWEEP, RATE)
    (tmp_path / "list.csv").write_text("audio,text\na.wav,see\n")
    assert "d.wav" in run_ctxam("check", f"data={tmp_path}") + caplog.text


def test_json_that_only_describes_a_recording_does_not_stop_its_decoding(tmp_path):
    (utterance,) = with_audio(tmp_path, a_json='{"microphone": "lapel"}')
    assert (utterance.text, utterance.problem) == (None, "")


def test_stray_spaces_change_neither_labels_nor_a_lexicon(tmp_path):
    (tmp_path / "a.lab").write_text("0 10 sil  \n 10 20 new\t\n")
    assert read_transcript(tmp_path / "a.lab").text == "new"
    (tmp_path / "lexicon").write_text("new\u00a0york\tN UW\n", encoding="utf-8")
    assert list(read_lexicon(tmp_path / "lexicon")) == ["new york"]
