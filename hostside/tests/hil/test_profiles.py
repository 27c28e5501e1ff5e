"""The clock of a CSV profile: which column it is, its unit and its origin."""

import re

import pytest
from support.harness import LAG, problem_of

import kktgen
from kktgen.hil.scenario import load_scenario


@pytest.fixture
def keys(tmp_path):
    def write(text, **more):
        (tmp_path / "r.csv").write_text(text.replace("|", "\n"))
        return {"start": {"x": 0}, "steps": 4, "parameters": {"r": {"csv": tmp_path / "r.csv", **more}}}

    return write


@pytest.mark.parametrize(
    ("text", "more", "timing"),
    [
        ("time,T,r|0,0,1|1,21,2", {}, "'time' in s"),
        ("t,Time,r|20,0,1|21,1,2", {}, "'Time' in s"),
        ("time_s,r|0,1|1,2", {}, "'time_s' in s"),
        ("tout,r|0,1|1,2", {}, "'tout' in s"),
        ("Zeit;r|0;1|0,9;2", {}, "'Zeit' in s"),
        ("Time [ms],r|0,1|1000,2", {}, "'Time [ms]' in ms"),
        ("t_us,r|0,1|1e6,2", {}, "'t_us' in us"),
        ("time,r|ms,m/s|0,1|1000,2", {}, "'time' in ms"),
        ("Time (min),r|0,1|0.0125,2", {}, "'Time (min)' in min"),
        ("T [s],r|0,1|1,2", {}, "'T [s]' in s"),
        ("t,r|100,1|101,2", {}, "'t' in s, with 100 as step 0"),
        ("t,r|-3,0|0,1|1,2", {}, "'t' in s"),
        ("step,r|1,1|3,2", {}, "'step' in steps, with 1 as step 0"),
        ("step,t,r|0,0,1|2,1,2", {}, "'step' in steps"),
        ("t,r|0,1|1,1|1,2", {}, "'t' in s"),
        ("T,r|0,1|1,2", {"clock": "T"}, "'T' in s"),
        ("uptime_ms,r|0,1|1000,2", {"clock": "uptime_ms"}, "'uptime_ms' in ms"),
        ("tick,r|0,1|1000,2", {"clock": "tick", "clock_unit": "ms"}, "'tick' in ms"),
        ("time,r|12:00:59,1|12:01:00,2", {}, "'time' in hh:mm:ss"),
        ("Uhrzeit;r|23:59:59,5;1|0:00:00,5;2", {}, "'Uhrzeit' in hh:mm:ss"),
        ("Time [mm:ss],r|00:59,1|01:00,2", {}, "'Time [mm:ss]' in hh:mm:ss"),
        ("at,r|12:59:59 PM,1|1:00:00 PM,2", {}, "'at' in hh:mm:ss"),
        ("Date,r|2024-02-29 23:59:59,1|2024-03-01T00:00:00,2", {}, "'Date' in hh:mm:ss"),
        ("23:24:14.141 -> t,r|23:24:14.141 -> 0,1|23:24:14.141 -> 1,2", {}, "'t' in s"),
        ("23:24:10.000 -> r|23:24:14.141 -> 1|23:24:15.141 -> 2", {}, "of the serial monitor in hh:mm:ss"),
        ("t,r|0,1|7,1|9,2", {"clock": False}, "a row a step"),
        (",load,note,r|0,5,a,1|1,4,b,1|2,6,c,2", {}, "a row a step"),
    ],
)
def test_each_file_steps_at_one_second(keys, text, more, timing):
    scenario = load_scenario(problem_of(LAG), **keys(text, **more))
    assert [scenario.parameters["r"](step) for step in range(4)] == [1, 1, 2, 2]
    assert scenario.context.profiles[0].endswith(timing)
    assert not scenario.context.warnings


def test_a_date_in_seconds_keeps_its_samples(keys):
    rows = "|".join(f"{1_700_000_000 + k / 100:.2f},{k}" for k in range(50))
    scenario = load_scenario(problem_of(LAG), sample_time=0.01, **keys("t,r|" + rows))
    assert [scenario.parameters["r"](step) for step in range(50)] == list(range(50))


@pytest.mark.parametrize(
    ("text", "more", "message"),
    [
        ("t,r|0,1||2,1|1,2", {}, "r.csv:5: the clock 't' falls from 2 to 1"),
        ("t,r|0,1|1,nan", {}, "r.csv:3: column 'r': the value is not finite"),
        ("Step,Time,r|0,0,1|1,3,2", {}, "the clocks 'Step' and 'Time' disagree"),
        ("time [weeks],r|0,1", {}, "the unit 'weeks' of the clock"),
        ("timestamp,r|5,1|9,2", {}, "'timestamp' looks like a clock"),
        ("Date,r|2020-01-01,1|2020-01-02,2", {}, "does not hold numbers"),
        ("time,r|0,1", {"clock": "tmie"}, "did you mean 'time'?"),
        ("t,r", {}, "r.csv: there are no rows"),
    ],
)
def test_a_doubtful_file_is_refused(keys, text, more, message):
    with pytest.raises(kktgen.InputError, match=f"parameters.r: .*{re.escape(message)}"):
        load_scenario(problem_of(LAG), **keys(text, **more))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("T,r|0,1|21,0", ("a row a step", "'T' rises like a clock")),
        ("t,r|2,1|9,0", ("by the clock 't' in s, with 2 as step 0", "add a row for 0")),
    ],
)
def test_the_summary_names_the_clock_and_any_doubt(keys, text, words):
    rows = dict(kktgen.simulate(problem_of(LAG), on="reference", **keys(text)).rows())
    assert rows["profile"].endswith(words[0])
    assert words[1] in rows["warning"]
