import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamscan.detectors.cases.corpus import Corpus
from streamscan.scans.cases.background import UNASSIGNED, explain, frequencies
from streamscan.scans.cases.foreground import contrast, seed
from streamscan.scans.cases.words import MAX_WORDS, respell, words_of


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Can't breathe, CAN’T sleep 24/7", ["cant", "breathe", "sleep"]),
        ("Температура, КАШЕЛЬ", ["температура", "кашель"]),
        ("तेज़ बुखार", ["तेज़", "बुखार"]),
        ("ｆｅｖｅｒ発熱あり", ["fever", "発熱", "熱あ", "あり"]),
        ("fie\u0300vre fièvre", ["fièvre"]),
        ("... \x1b 12", []),
    ],
)
def test_words(text, words):
    assert words_of(text) == words


@given(st.text())
def test_any_text_gives_a_bounded_list_of_printable_words(text):
    words = words_of(" ".join(f"{text}w{i}" for i in range(100)))
    assert len(set(words)) == len(words) <= MAX_WORDS and all(word.isprintable() for word in words)


def test_only_doubtful_words_one_slip_away_are_respelt():
    words = ["sulphur", "sulpher", "sulhpur", "sulphr", "sullphur", "sulfur", "sulphus", "cut", "cat"]
    assert respell(words, [word not in ("sulphur", "sulphus") for word in words]) == [0, 0, 0, 0, 0, 5, 6, 7, 8]


def corpus_of(past, recent):
    corpus, rng = Corpus(5), np.random.default_rng(0)
    corpus.read([*past, *recent])
    history = np.array([*past.values(), *[0] * len(recent)], dtype=float)
    for _ in range(5):
        corpus.learn(history, rng)
    return corpus, history, (history == 0).astype(float)


HISTORY = {"cough fever": 200, "cough wheeze": 100, "ankle pain": 200, "knee pain": 100, "odd ankle": 1}


def test_word_probabilities_are_those_of_a_model_fitted_without_the_record():
    corpus, past, _ = corpus_of(HISTORY, [])
    texts, without = corpus.texts(), past - (np.arange(len(past)) == 4)
    assert explain(texts, past, corpus.topic, 5)[0][-2:] == pytest.approx(
        explain(texts, without, corpus.topic, 5)[0][-2:], rel=0.01
    )


def test_the_background_expects_words_that_go_together():
    corpus, past, _ = corpus_of(HISTORY, ["fever cough", "knee cough"])
    probability = explain(corpus.texts(), past, corpus.topic, 5)[0]
    assert probability[-3] > 2 * probability[-1]


def test_a_foreground_topic_takes_shared_new_words_and_no_lone_ones():
    recent = ["welts sting", "cough welts", "stinng beach", "beach welts sting", "zebra quartz", "pain ankle"]
    corpus, past, window = corpus_of(HISTORY, recent)
    texts = corpus.respelt(past, window)
    start = seed(texts, window, (frequencies(texts, past) + 0.5) / past.sum(), 25)
    labels = contrast(texts, explain(texts, past, corpus.topic, 5)[0], window, start)
    assert labels.tolist() == [UNASSIGNED] * len(HISTORY) + [0, 0, 0, 0, UNASSIGNED, UNASSIGNED]
