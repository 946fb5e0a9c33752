"""`nfrx ablate` takes each rule out, and says what it is worth."""

import csv
from dataclasses import fields

import numpy as np
import pytest

from helpers import cli
from nfrx.rules import Rules
from nfrx.tools.studies.rule_removals import WITHOUT
from nfrx.tools.studies.rule_scenes import SCENES

QUICK = "ablate", "grid_step_rad", "Blend_Power", "stale", "--scene", "new sources", "--workers", 1


def test_every_rule_can_be_taken_out():
    assert WITHOUT.keys() == {field.name for field in fields(Rules)}
    assert all(getattr(Rules(), rule) != value for rule, value in WITHOUT.items())


@pytest.mark.parametrize("kind", SCENES)
def test_a_scene_has_a_true_angle_for_each_slot_of_its_channel(kind):
    for scene in SCENES[kind].values():
        case = scene(np.random.default_rng(0))
        assert case.channel.shape[:2] == (len(case.angle_deg), case.array.elements)
        assert 0.05 < np.mean(np.abs(case.channel) ** 2) < 20


def test_it_prints_each_rules_loss_and_resumes(tmp_path):
    first = cli(*QUICK, "--trials", 3, "--out", tmp_path)
    assert first.status == 0, first.err
    (table,) = (tmp_path / "rules").glob("*.csv")
    rows = {row["rule"]: row for row in csv.DictReader(table.read_text().splitlines())}
    assert float(rows["grid_step_rad"]["nmse_db"]) > 0.1
    assert "without stale:\n  no scene meets it" in first.out
    assert "stale" not in rows

    log = (tmp_path / "rules" / "points.jsonl").read_text()
    assert cli(*QUICK, "--trials", 3, "--out", tmp_path).out == first.out
    assert (tmp_path / "rules" / "points.jsonl").read_text() == log


@pytest.mark.parametrize(("words", "meant"), [(["kne"], "knee"), (["--scene", "flaw"], "flawed")])
def test_an_unknown_name_is_refused(tmp_path, words, meant):
    refused = cli("ablate", *words, "--out", tmp_path)
    assert refused.status == 2
    assert meant in refused.err
