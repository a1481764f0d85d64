"""The law of a one-way reaction that is a difference."""

import pytest
from support import agrees, rates

import jaxctmc as jc

VALUES = "; A = 4; B = 1; k = 20; g = 1; b = 3; d = 2; N = 10; p = 0.25; c = 1"


@pytest.mark.parametrize(
    ("text", "time", "variance"),
    [
        ("=> A; k - g * A; A = 0; k = 20; g = 1", 20, 20),
        ("A => B; k * (A - B); A = 100; B = 0; k = 1", 20, 25),
        ("=> A; (b - d) * A; A = 10; b = 1; d = 0.9", 5, 203.2161),
    ],
)
def test_a_net_rate_has_the_noise_of_both_directions(text, time, variance):
    result = jc.expectation(jc.load(text), jc.Variance("A"), time, method="exact")
    agrees(result, variance, 1e-3)
    assert "net rate" in result.notes[0]


@pytest.mark.parametrize(
    ("text", "halves"),
    [
        ("=> A; b * A - d * A^2", [12, 32]),
        ("=> A; b * A * (1 - A / N)", [12, 4.8]),
        ("A => 2 A; -(d - b) * A", [12, 8]),
        ("A => ; (b - d) * A", [12, 8]),
        ("-> A; (b - d) * A", [12, 8]),
        ("=> A; k / (1 + B) - g * A", [10, 4]),
        ("2 A => B; b * A * (A - 1) - d * B", [36, 2]),
        ("A => B; (b * A - d * B) / (1 + A)", [2.4, 0.4]),
        ("=> A; v; v := k - g * A", [20, 4]),
        ("=> A; g * (b - A)", [3, 4]),  # It starts below 0, so it counts nothing.
        ("=> A; g * (N - A); B => A; g * B", [10, 1, 4]),  # Another reaction can take it there.
    ],
)
def test_a_difference_of_mass_actions_is_split(text, halves):
    assert rates(jc.load(text + VALUES)) == pytest.approx(halves)
    assert len(jc.load(text + VALUES, split_differences=False).reactions) == len(halves) - 1


@pytest.mark.parametrize(
    "text",
    [
        "=> A; b * A * (A - 1)",
        "2 A => B; k * A * (A - 1 / c)",
        "2 A => ; k * A / c * (A / c - 1 / c)",
        "2 A => ; k * A^2 - k * A",
        "3 A => ; k * A * (A - 1) * (A - 2)",
        "A => ; k * (1 - p) * A",
        "A => ; k * A * (1 - p * B)",
        "A => ; k * A * (1 - B / (1 + B))",
        "=> B; k * (1 - B)",
        "=> A; b / (N - A)",
        "species B; A => ; k * A * (N - (B + c))",
        "=> A; k * free; free := N - A",
        "A => ; own * A; own = b - d",
        "A => A + B; k * (N - A)",
        "=> A; k * (N - A) / (1 + N - A)",
    ],
)
def test_one_propensity_stays_whole_and_gets_no_note(text):
    net = jc.load(text + VALUES)
    assert len(net.reactions) == 1 and not net.notes


@pytest.mark.parametrize("text", ["A => B; (b - d) * A", "=> A; k - k * A / (N + A)"])
def test_a_difference_whose_halves_are_no_reactions_gets_a_warning(text):
    with pytest.warns(jc.ResultWarning, match="runs as written"):
        assert len(jc.load(text + VALUES).reactions) == 1


@pytest.mark.parametrize(("law", "halves"), [("k * (N - A)", [200, 80]), ("A * (N - A)", [40, 16])])
def test_a_difference_that_may_be_either_is_asked_about(law, halves):
    text = f"J: => A; {law}{VALUES}"
    with pytest.raises(jc.ModelError, match="'J'.*split_differences=False"):
        jc.load(text)
    assert rates(jc.load(text, split_differences=True)) == halves
    assert rates(jc.load(text, split_differences=False)) == [halves[0] - halves[1]]
    with pytest.warns(jc.ResultWarning, match="one propensity"):
        assert len(jc.load(text, molecules_per_unit=100).reactions) == 1


@pytest.mark.parametrize("name", ["m.xml", "m.ant"])
@pytest.mark.parametrize("title", ["network", "two words", "time"])
def test_a_saved_propensity_stays_whole(name, title, tmp_path):
    laws = [jc.Reaction("0 -> A", propensity=law) for law in ("k * (N - A)", "k - A * N")]
    jc.Network({"A": 0}, {"k": 1, "N": 9}, laws, name=title).save(tmp_path / name)
    assert rates(jc.load(tmp_path / name)) == [9, 1]


@pytest.mark.parametrize(
    ("law", "halves"),
    [
        ("b * A * (1 - B / (A * d))", [0, 3]),
        ("b * A / N * (1 - B / A / d) / (1 + B)", [0, 0.1]),
        ("b * A^2 * (1 - B / (A^2 * d) - B^2 / A^2)", [0, 15]),
    ],
)
def test_the_way_back_goes_on_without_the_reactant(law, halves):
    net = jc.load(f"A -> B; {law}" + VALUES).with_values(A=0, B=2)
    assert rates(net) == pytest.approx(halves)


@pytest.mark.parametrize(
    ("text", "halves"),
    [
        ("A -> B; c * piecewise(b * A - d * B, N > 3, 0)", [12, 2]),
        ("A -> B; piecewise(b * A - d * B, N < 3, g * A)", [4, 0]),
        ("A -> B; piecewise(0, c > 2, b * A - d * B, c > 1, g * (A - B))", [4, 1]),
        ("=> A; piecewise(k - g * A, B > 0, 0)", [20, 4]),
        ("A -> B; piecewise(k * (A - B), A > B, 0)", [60]),
        ("A => B; k * (A - B + abs(A - B)) / 2", [60]),
        ("A -> B; k * (A - B + sqrt((A - B)^2 + 16)) / 2", [80]),
    ],
)
def test_a_switched_net_rate_is_split_but_not_one_that_is_kept_positive(text, halves):
    net = jc.load(text + VALUES)
    assert rates(net) == pytest.approx(halves)
    assert len(net.notes) == len(halves) - 1


def test_a_doubtful_difference_in_one_case_is_a_warning():
    with pytest.warns(jc.ResultWarning, match="split_differences=True"):
        net = jc.load("=> A; piecewise(k * (N - A), c < 3, 0)" + VALUES)
    assert rates(net) == [120]
