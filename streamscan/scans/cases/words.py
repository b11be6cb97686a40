"""Splits short free text, in any alphabet, into words, and matches misspellings."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import groupby

MAX_CHARACTERS = 2_000  # of one record; the rest is not read
MAX_WORDS = 64
STEM_LETTERS = 5  # in most languages that inflect, words that begin with the same five are forms of one word
_LONGEST_WORD = 40
_SHORTEST_MISSPELLING = 5  # shorter words are too often one slip from an unrelated word

# Thai, Lao, Myanmar, Khmer, kana and Han, which are written without spaces.
_UNSPACED = "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff\U00020000-\U0003ffff"
_RUNS = re.compile(f"([{_UNSPACED}]+)|([^{_UNSPACED}]+)")
_ASCII_WORD = re.compile(r"[a-z0-9]+")


def words_of(text: str) -> list[str]:
    """The distinct words of a text, in lower case, without bare numbers.

    >>> words_of("Vomited 3x, VOMITED at 11")
    ['vomited', '3x', 'at']
    >>> words_of("頭痛発熱")
    ['頭痛', '痛発', '発熱']
    """
    text = unicodedata.normalize("NFKC", text[:MAX_CHARACTERS]).casefold().replace("'", "").replace("’", "")
    found = _ASCII_WORD.findall(text) if text.isascii() else _any_script(text)
    return list(dict.fromkeys(word[:_LONGEST_WORD] for word in found if not word.isdigit()))[:MAX_WORDS]


def _any_script(text: str) -> Iterator[str]:
    for inside, characters in groupby(text, _in_word):
        for unspaced, spaced in _RUNS.findall("".join(characters)) if inside else ():
            if spaced:
                yield spaced
            else:  # pairs of characters stand in for words
                yield from (unspaced[at : at + 2] for at in range(max(1, len(unspaced) - 1)))


@cache
def _in_word(character: str) -> bool:
    """Letters, digits, and the vowel signs and accents that `\\w` would split a word at."""
    return unicodedata.category(character)[0] in "LMN"


def respell(words: Sequence[str], doubtful: Sequence[bool]) -> list[int]:
    """For each word, the position of the word to read it as. `words` come in order of preference.

    A doubtful word is read as the first earlier one that it equals once each has lost at most one letter.
    That covers a letter dropped, added or replaced, and two letters swapped.
    """
    owners: dict[str, int] = {}
    reading = list(range(len(words)))
    for position, word in enumerate(words):
        if len(word) < _SHORTEST_MISSPELLING - 1:
            continue
        forms = [word, *(word[:at] + word[at + 1 :] for at in range(len(word)))]
        forms = [form for form in forms if len(form) >= _SHORTEST_MISSPELLING - 1]
        if doubtful[position]:
            reading[position] = min(owners.get(form, position) for form in forms)
        if reading[position] == position:
            for form in forms:
                owners.setdefault(form, position)
    return reading
