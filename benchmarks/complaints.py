"""Synthetic emergency-department complaints, and the outbreaks that are planted in them."""

import random
import runpy
from itertools import accumulate
from pathlib import Path

ED = runpy.run_path(str(Path(__file__).parents[1] / "replay_data" / "synthetic-ed-complaints" / "generate.py"))
OUTBREAK_DAYS = 14
LEFT_OUT = "skin"
# A category, and the ways to put the complaint. Where there are two lists, a case takes a phrase from each.
NEVER_SEEN = [
    ("skin", "stinging welts, jellyfish sting, welts from swimming, stinging at beach"),
    ("respiratory", "chlorine fumes, pool fumes, pool chemical smell"),
    ("neurological", "drooping eyelids, double vision and drooping face, eyelids heavy"),
    ("digestive", "ate raw oysters, sick from oysters, raw shellfish"),
    ("constitutional", "metallic taste, hair falling out, metallic taste and hair loss"),
]
NEWLY_COMBINED = [
    ("other", "green nose, nose green, green skin on nose"),
    ("respiratory", "coughing up blood, blood in mucus, cough with blood"),
    ("digestive", "black tongue, tongue swollen and black, black mouth"),
    ("skin", "blue blisters, blisters in mouth, blue skin with blisters"),
    ("neurological", "burning eyes, eyes burning and yellow vision, yellow vision"),
]
MANY_WORDS = [
    (
        "respiratory",
        "inhaled, breathed, smelled, exposed to, choking on, overcome by, gagging on, cough from",
        "fumes, vapour, chemicals, chlorine, bleach, solvent, ammonia, exhaust",
    ),
    (
        "digestive",
        "unwell after, queasy after, retching after, vomiting after, poisoned by, puking after, tried, swallowed",
        "oysters, mussels, clams, shellfish, seafood, scallops, prawns, sushi",
    ),
    (
        "injury",
        "stung by, nipped by, bitten by, attacked by, swarmed by, welts from, lumps from, pain from",
        "wasps, hornets, bees, midges, horseflies, gnats, mosquitoes, yellowjackets",
    ),
    (
        "neurological",
        "drowsy after, unresponsive after, collapsed after, agitated after, twitching after, limp after, "
        "confusion after",
        "pills, tablets, powder, capsules, vaping, edibles, gummies, injecting",
    ),
    (
        "constitutional",
        "overheated at, sunstroke at, parched at, exhausted at, faint at, cramping at, weakness at, sweltering at",
        "festival, concert, parade, marathon, stadium, fairground, carnival, rally",
    ),
]
_RARE_WORDS = 20_000
_ZIPF = list(accumulate(1 / (rank + 20) for rank in range(_RARE_WORDS)))


class Department:
    """With `open_vocabulary`, two visits in five have a word from a long tail, and one category never comes."""

    def __init__(self, days, seed, open_vocabulary):
        self.rng, self.open_vocabulary = random.Random(seed), open_vocabulary
        self.rare = ["".join(self.rng.choices("abcdefghiklmnoprstuvw", k=7)) for _ in range(_RARE_WORDS)]
        self.days = [self._with_rare_words(ED["ordinary_day"](day, self.rng)) for day in range(days)]
        if open_vocabulary:
            self.days = [[visit for visit in visits if not self._mentions_left_out(visit)] for visits in self.days]

    def outbreaks(self, starts):
        """For each kind of outbreak and each start, the extra visits of its days."""
        kinds = {
            "Words never seen": (NEVER_SEEN, self._phrases),
            "Known words, newly combined": (NEWLY_COMBINED, self._phrases),
            "Many words and spellings": (MANY_WORDS, self._many_words),
            "More of a usual category": ([(name,) for name in ED["CATEGORIES"] if name != LEFT_OUT], self._usual),
        }
        if self.open_vocabulary:
            kinds["A category left out of the history"] = ([(LEFT_OUT,)], self._usual)
        return {
            name: [self._outbreak(start, wording, *ways[trial % len(ways)]) for trial, start in enumerate(starts)]
            for name, (ways, wording) in kinds.items()
        }

    def _outbreak(self, start, wording, category, *lists):
        hospital, days = self.rng.choice(["Central", "Harbour", "Hillside"]), []
        for t in range(OUTBREAK_DAYS):
            texts = [wording(category, *lists) for _ in range(ED["poisson"](0.3 * (t + 1), self.rng))]
            outbreaks = [ED["Outbreak"](category, text, hospital) for text in texts]
            days.append(self._with_rare_words(ED["outbreak_day"](start + t, 1, o, self.rng)[0] for o in outbreaks))
        return days

    def _phrases(self, category, phrases):
        return phrases

    def _many_words(self, category, *lists):
        words = " ".join(self.rng.choice(phrases.split(", ")) for phrases in lists).split()
        return " ".join(ED["_misspelt"](w, self.rng) if len(w) > 4 and self.rng.random() < 0.25 else w for w in words)

    def _usual(self, category):
        return ED["_usual"](category, self.rng)

    def _with_rare_words(self, visits):
        return [
            visit._replace(text=f"{visit.text} {self.rng.choices(self.rare, cum_weights=_ZIPF)[0]}")
            if self.open_vocabulary and self.rng.random() < 0.4
            else visit
            for visit in visits
        ]

    def _mentions_left_out(self, visit):
        phrases = ED["CATEGORIES"][LEFT_OUT][1].split(", ")
        return visit.category == LEFT_OUT or any(p.replace("{}", "").strip() in visit.text.lower() for p in phrases)
