import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.decomposition import LatentDirichletAllocation

from benchmarks.contrastive import contrastive_labels
from streamscan.detectors.cases.corpus import Corpus
from streamscan.scans.cases.background import UNASSIGNED, WORD_PRIOR, label, resample, topic_counts
from streamscan.scans.cases.foreground import CellRecords, foreground, local_share, overall_share, surprise
from streamscan.scans.cases.texts import Texts, terms_of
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


def corpus_of(past, recent, topics=5):
    corpus, rng = Corpus(topics), np.random.default_rng(0)
    corpus.read([*past, *recent])
    history = np.array([*past.values(), *[0] * len(recent)], dtype=float)
    for _ in range(5):
        corpus.learn(history, rng)
    return corpus, history, (history == 0).astype(float)


def dense(texts):
    """Shape (texts, vocabulary)."""
    table = np.zeros((len(texts.first) - 1, texts.vocabulary))
    table[texts.owners(), texts.words] = 1
    return table


def held_out_likelihood(phi, table):
    """Per word: every other word of a text is predicted from the mix of topics that the rest of it shows."""
    shown = table * (np.cumsum(table, axis=1) % 2)
    theta = np.ones((len(table), phi.shape[1]))
    for _ in range(30):
        theta = 1 / phi.shape[1] + theta * ((shown / (theta @ phi.T)) @ phi)
    return ((table - shown) * np.log(theta / theta.sum(axis=1, keepdims=True) @ phi.T)).sum() / (table - shown).sum()


@pytest.mark.parametrize("seed", range(3))
def test_topics_learned_slice_by_slice_predict_new_texts_as_well_as_scikit_learns(seed):
    rng, topics, learned = np.random.default_rng(seed), 8, 600
    chances = rng.dirichlet(np.full(topics, 1 / topics), learned + 300) @ rng.dirichlet(np.full(150, 0.08), topics)
    texts = [" ".join(f"w{word}" for word in rng.choice(150, 10, p=p)) for p in chances]
    corpus = Corpus(topics)
    for end in range(20, learned + 1, 20):
        corpus.read(texts[:end])
        corpus.learn(np.ones(end), rng)
    corpus.read(texts)
    table = dense(corpus.texts())
    reference = LatentDirichletAllocation(topics, topic_word_prior=WORD_PRIOR, max_iter=10, random_state=seed)
    ours, theirs, one_topic = (
        held_out_likelihood(counts / counts.sum(axis=0), table[learned:])
        for counts in (
            corpus.counts(np.arange(len(texts)) < learned),
            reference.fit(table[:learned]).components_.T,
            table[:learned].sum(axis=0)[:, None] + WORD_PRIOR,
        )
    )
    assert theirs > one_topic + 0.1 and ours > theirs - 0.05


HISTORY = {"cough fever": 200, "cough wheeze": 100, "ankle pain": 200, "knee pain": 100, "odd ankle": 1}


def test_the_sampler_draws_what_the_formula_gives():
    corpus, past, _ = corpus_of(HISTORY, [])
    texts, plain, alpha = corpus.texts(), corpus.topic.copy(), np.full(5, 2.0)
    past, which = past / 400 + 0.01, np.tile(np.arange(len(past)), 20)
    draws = np.random.default_rng(1).random(2 * len(which))
    resample(texts, past, corpus.topic, corpus.counts(past), alpha, which, draws)
    for at, draw in zip((2 * which[:, None] + [0, 1]).ravel(), draws, strict=True):
        plain[at] = UNASSIGNED
        counts = topic_counts(texts, past, plain, 5)
        chance = (alpha + (np.arange(5) == plain[at ^ 1])) * counts[texts.words[at]] / counts.sum(axis=0)
        plain[at] = np.searchsorted(np.cumsum(chance), draw * chance.sum())
    assert corpus.topic.tolist() == plain.tolist()


def test_a_text_is_labelled_by_most_of_its_known_words():
    phi = np.array([[0.5, 0], [0.4, 0.1], [0.1, 0.9], [0, 0]])
    texts = Texts(np.array([0, 3, 5, 6, 6]), np.array([0, 1, 2, 2, 3, 3]), 4)
    assert label(texts, phi, np.full(2, 0.5)).tolist() == [0, 1, UNASSIGNED, UNASSIGNED]


def best_topic(recent):
    """The texts of the window that it holds."""
    history = HISTORY | {f"rare{i}": 0.01 for i in range(2000)}  # a word costs more in a larger vocabulary
    corpus, past, window = corpus_of(history, recent)
    terms, cost = terms_of(corpus.respelt(past, window), corpus.stems().codes, np.full(len(past), -1), 5, window)
    records = CellRecords(np.array([0, len(past)]), np.arange(len(past)), past, window[None], np.array([[6.0]]))
    topics = foreground(terms, cost, records, Texts(np.array([0, 1]), np.array([0]), 1), 25)
    held = dense(terms)[len(history) :, topics[0].terms].any(axis=1) if topics else [False] * len(recent)
    return [text for text, holds in zip(recent, held, strict=True) if holds]


@pytest.mark.parametrize(
    ("cluster", "others"),
    [
        (["welts sting", "cough welts", "stinng beach", "beach welts", "beach sting"], ["zebra quartz", "pain ankle"]),
        (["vomiting", "vomited twice", "vomits"], ["zebra quartz", "cough fever"]),
        (["ankle fever", "fever ankle", "knee ankle fever"], ["cough fever", "ankle pain"]),
        ([], ["zebra quartz", "violet humming"]),
    ],
    ids=["linked wordings", "one stem", "usual words newly paired", "lone words"],
)
def test_a_foreground_topic_holds_the_cluster_and_nothing_else(cluster, others):
    assert best_topic(cluster + others) == cluster


@pytest.mark.parametrize("seed", range(5))
def test_growing_a_topic_agrees_with_a_plain_greedy_search(seed):
    rng = np.random.default_rng(seed)
    table = rng.random((60, 40)) < np.where(np.arange(60) < 45, 0.01, 0.1)[:, None]
    table[:40] |= np.eye(40, dtype=bool)  # so that no two terms have the same share, and tie
    recent = np.repeat([0.0, 1], [45, 15])
    past = (1 - recent) * rng.uniform(1, 30, 60) ** np.where(np.arange(60) < 40, 0.5, 2)
    cost = rng.uniform(3, 5, 40)
    share = local_share(past @ table, past.sum(), overall_share(past @ table, past.sum()))
    chosen, paid, steps = [], 0.0, []
    while len(steps) < 8 and (len(steps) < 2 or max(steps) in steps[-2:]):
        inside = table[:, chosen].any(axis=1) & (recent > 0)
        linked, added = table[inside].any(axis=0), (recent * ~inside) @ table
        price = np.where(linked, np.minimum(cost, math.log(max(1, 2 * linked.sum()))), cost)
        count, expected = recent @ inside + added, 10 * (share[chosen].sum() + share)
        value = np.where((added > 0) & (count > np.maximum(1, expected)), surprise(count, expected) - price, -np.inf)
        chosen.append(int(value.argmax()))
        steps.append((value.max() - paid, paid + price[chosen[-1]], tuple(sorted(chosen))))
        paid = steps[-1][1]
    terms = Texts(np.append(0, np.cumsum(table.sum(axis=1))), np.nonzero(table)[1].copy(), 40)
    records = CellRecords(np.array([0, 60]), np.arange(60), past, recent[None], np.array([[10.0]]))
    (topic,) = foreground(terms, cost, records, Texts(np.array([0, 1]), np.array([0]), 1), 25)
    assert topic.terms == max(steps)[2] and topic.cost == pytest.approx(max(steps)[1])


def test_the_published_model_gives_new_words_a_topic_and_leaves_the_history_alone():
    corpus, past, window = corpus_of(HISTORY, ["welts sting", "sting welts beach", "beach welts", "fever cough"])
    labels = contrastive_labels(corpus.texts(), corpus.counts(past), window, np.random.default_rng(0))
    assert (labels[5:8] >= 0).all() and not set(labels[5:8]) & set(labels[:4])
