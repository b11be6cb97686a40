"""Writes feed.csv.gz: SYNTHETIC emergency-department complaints. No patient, visit or hospital is real."""

import csv
import gzip
import io
import random
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

START = datetime(2024, 1, 1)
DAYS = 150
HOSPITALS = {"Central": 30, "Harbour": 18, "Hillside": 12, "Childrens": 15}  # visits a day
AGES = ("0-17", "18-39", "40-64", "65+")
WEEK = (1.15, 1.05, 1.0, 1.0, 1.0, 0.9, 0.9)
BODY = "ankle arm back elbow eye finger foot hand head hip knee leg neck nose shoulder toe wrist"

# Each category's weight in each age band, and its phrases, commonest first. {} stands for a part of the body.
CATEGORIES = {
    "respiratory": (
        (5, 3, 3, 4),
        "cough, shortness of breath, sore throat, sob, runny nose, wheezing, congestion, asthma attack, "
        "difficulty breathing, coughing up green mucus, flu like symptoms, sinus pressure, hoarse voice",
    ),
    "digestive": (
        (3, 4, 3, 3),
        "abdominal pain, vomiting, nausea, diarrhea, abd pain, stomach cramps, constipation, blood in stool, "
        "heartburn, cannot keep food down, black stool, bloating, burning in stomach",
    ),
    "constitutional": (
        (4, 2, 2, 3),
        "fever, weakness, chills, body aches, fatigue, high temp, not eating, dehydration, night sweats, dry mouth",
    ),
    "neurological": (
        (1, 2, 2, 3),
        "headache, dizziness, migraine, seizure, confusion, fainted, numbness in {}, blurred vision, "
        "slurred speech, tingling in {}, bit tongue",
    ),
    "skin": (
        (2, 1, 1, 1),
        "rash, itching, hives, abscess on {}, insect bite, red swollen {}, allergic reaction, blisters on {}, "
        "yellow skin, peeling skin, swollen lips",
    ),
    "injury": (
        (4, 5, 3, 3),
        "{} pain, fall, {} injury, cut on {}, car accident, twisted {}, dog bite, burn to {}, bleeding from {}, "
        "fell off bike, hurt {} at work, hit {} at school, bruised {}",
    ),
    "cardiac": (
        (0.1, 1, 3, 4),
        "chest pain, palpitations, high blood pressure, chest tightness, swollen legs, racing heart, blue lips",
    ),
    "other": (
        (2, 3, 3, 2),
        "ear pain, tooth pain, anxiety, painful urination, medication refill, pink eye, low blood sugar, "
        "nose bleed, dark urine, wound check, cannot sleep, watery eyes, ringing in ears",
    ),
}
ASIDES = (
    "since yesterday", "x2 days", "x3 days", "for a week", "since this morning", "getting worse", "after dinner",
    "sent by doctor", "on and off", "per family", "severe", "mild", "since last night", "at home",
)  # fmt: skip


class Visit(NamedTuple):
    time: str
    location: str
    age: str
    sex: str
    category: str
    text: str


class Outbreak(NamedTuple):
    category: str
    """The fixed category that its cases are filed under."""
    phrases: str
    hospital: str
    ages: tuple[str, ...] = AGES


# The first day, the cases on each day, and what they complain of.
PLANTED = (
    (
        105,
        (2, 5, 6, 3),
        Outbreak("skin", "stinging welts, jellyfish sting, welts after swimming, stinging at the beach", "Harbour"),
    ),
    (
        135,
        (9, 3),
        Outbreak("respiratory", "chlorine fumes, fumes at pool, pool chemical smell", "Childrens", AGES[:1]),
    ),
)


def ordinary_day(day: int, rng: random.Random) -> list[Visit]:
    visits = []
    for hospital, rate in HOSPITALS.items():
        for _ in range(poisson(rate * WEEK[day % 7], rng)):
            band = 0 if hospital == "Childrens" else rng.choices(range(len(AGES)), (1, 4, 4, 3))[0]
            category = rng.choices(list(CATEGORIES), [weights[band] for weights, _ in CATEGORIES.values()])[0]
            phrases = [_usual(category, rng) for _ in range(rng.choice((1, 1, 2, 2, 3)))]
            if rng.random() < 0.15:
                phrases.append(_usual(rng.choice(list(CATEGORIES)), rng))
            visits.append(_visit(day, hospital, AGES[band], category, phrases, rng))
    return visits


def outbreak_day(day: int, cases: int, outbreak: Outbreak, rng: random.Random) -> list[Visit]:
    """Each case has one of the outbreak's phrases, and half have an ordinary one of its category as well."""
    visits = []
    for _ in range(cases):
        phrases = [rng.choice(outbreak.phrases.split(", "))]
        if rng.random() < 0.5:
            phrases.insert(0, _usual(outbreak.category, rng))
        visits.append(_visit(day, outbreak.hospital, rng.choice(outbreak.ages), outbreak.category, phrases, rng))
    return visits


def poisson(mean: float, rng: random.Random) -> int:
    count, elapsed = 0, rng.expovariate(1)
    while elapsed < mean:
        count, elapsed = count + 1, elapsed + rng.expovariate(1)
    return count


def _usual(category: str, rng: random.Random) -> str:
    phrases = CATEGORIES[category][1].split(", ")
    return rng.choices(phrases, [1 / rank for rank in range(1, len(phrases) + 1)])[0].format(rng.choice(BODY.split()))


def _visit(day: int, hospital: str, age: str, category: str, phrases: list[str], rng: random.Random) -> Visit:
    text = ", ".join(dict.fromkeys(phrases)) + (f" {rng.choice(ASIDES)}" if rng.random() < 0.4 else "")
    text = " ".join(_misspelt(word, rng) if len(word) > 4 and rng.random() < 0.06 else word for word in text.split())
    time = START + timedelta(days=day, minutes=int(rng.triangular(0, 1440, 900)))
    return Visit(
        time.isoformat(), hospital, age, rng.choice("FM"), category, text.upper() if rng.random() < 0.2 else text
    )


def _misspelt(word: str, rng: random.Random) -> str:
    at = rng.randrange(1, len(word) - 1)
    slips = (word[at + 1], word[at] * 2 + word[at + 1], word[at + 1] + word[at], rng.choice("aeiou") + word[at + 1])
    return word[:at] + rng.choice(slips) + word[at + 2 :]


def feed(seed: int = 1) -> str:
    rng = random.Random(seed)
    visits = [visit for day in range(DAYS) for visit in ordinary_day(day, rng)]
    for first, curve, outbreak in PLANTED:
        for day, cases in enumerate(curve, first):
            visits += outbreak_day(day, cases, outbreak, rng)
    table = io.StringIO()
    csv.writer(table, lineterminator="\n").writerows([Visit._fields, *sorted(visits)])
    return table.getvalue()


if __name__ == "__main__":
    Path(__file__).with_name("feed.csv.gz").write_bytes(gzip.compress(feed().encode(), mtime=0))
