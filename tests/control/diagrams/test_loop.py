"""What a diagram means, and its mistakes. Nothing is compiled."""

import pickle

import control as ct
import numpy as np
import pytest

from nsbundle import control as nc
from nsbundle.control._diagrams.names import terms_of
from nsbundle.control._tuning.posing.faults import fault_of
from nsbundle.control._tuning.posing.task import Task

from ..helpers import POINTS, as_given, assert_same_response, pi, random_system, s, single_loop

G, SQUARE = 1 / (s + 1) ** 2, random_system(0, 2, 2, 2)


def random_diagram(rng, dt):
    """Its entries, the sizes of its signals, and for python-control each entry as a system."""
    sizes = {name: int(rng.integers(1, 3)) for name in ("r", "w", *"abcdefg")}
    entries, systems, left = {}, {}, list("abcdefg")
    while left:
        kind = rng.choice(["system", "matrix", "gain", "order", "sum"]) if entries else "gain"
        outputs = tuple(
            left.pop() for _ in range(1 if kind == "sum" else min(len(left), rng.integers(1, 3)))
        )
        pool = [n for n in sizes if kind != "sum" or sizes[n] == sizes[outputs[0]]]
        inputs = tuple(
            map(str, rng.choice(pool, min(len(pool), rng.integers(1, 4)), replace=False))
        )
        p, m = (sum(sizes[name] for name in side) for side in (outputs, inputs))
        P = 0.4 * random_system(rng.integers(1e6), 2 * (kind in ("system", "order")), p, m, dt)
        if kind == "sum":
            factors = rng.uniform(-0.9, 0.9, len(inputs)).round(3)
            entries[outputs[0]] = " ".join(
                f"{f:+}*{n}" for f, n in zip(factors, inputs, strict=True)
            )
            P = ct.ss([], [], [], np.kron(factors, np.eye(p)), dt)
        else:
            order = nc.FixedOrder(P.nstates, A=P.A, B=P.B, C=P.C, D=P.D, dt=dt)
            entries[outputs] = (
                {"system": P, "matrix": P.D, "gain": nc.Gain(P.D, dt=dt), "order": order}[kind],
                inputs,
            )
        systems[outputs] = P, inputs
    # So that every signal has its size, whatever was drawn.
    entries |= {f"{name}_": (np.ones((1, size)), name) for name, size in sizes.items()}
    return entries, sizes, systems


def interconnected(sizes, systems, opened, dt):
    """From a disturbance on every signal to every signal."""

    def labels(prefix, names):
        return [f"{prefix}{name}{i}" for name in names for i in range(sizes[name])]

    parts = [
        ct.ss(P, inputs=labels("", inputs), outputs=labels("own_", outputs))
        for outputs, (P, inputs) in systems.items()
    ]
    for name, size in sizes.items():
        sources = ["added_"] + ["own_"] * (name not in "rw")
        D = np.kron([1, name != opened][: len(sources)], np.eye(size))
        inputs = [label for source in sources for label in labels(source, name)]
        parts.append(ct.ss([], [], [], D, dt, inputs=inputs, outputs=labels("", name)))
    # python-control refuses algebraic loops, so it connects without feedback and we close that.
    joint = ct.append(*(ct.ss(P.A, P.B, P.C, P.D, dt) for P in parts))
    ins, outs = (
        [n for P in parts for n in getattr(P, side)] for side in ("input_labels", "output_labels")
    )
    added, read = labels("added_", sizes), labels("", sizes)
    try:
        return ct.interconnect(parts, inplist=added, outlist=read, check_unused=False), True
    except RuntimeError:
        links, into, out = (
            np.equal.outer(a, b) * 1.0 for a, b in ((ins, outs), (ins, added), (read, outs))
        )
        return out * ct.feedback(joint, ct.ss([], [], [], links, dt), 1) * into, False


@pytest.mark.parametrize("dt", [0, 0.1])
def test_random_diagrams_are_those_of_python_control(dt):
    by_interconnect = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        entries, sizes, systems = random_diagram(rng, dt)
        if seed % 2:  # Without feedthrough, so that there is no algebraic loop.
            entries, systems = lagged(entries, systems, dt)
        names, opened = list(sizes), str(rng.choice(list("abcdefg"))) if seed % 3 else None
        design = as_given(nc.Loop(entries), nc.Hinf(names, names))
        theirs, whole = interconnected(sizes, systems, opened, dt)
        rows = np.flatnonzero([name != opened for name in names for _ in range(sizes[name])])
        ours = design.transfer(names, [n for n in names if n != opened], opened=opened or ())
        np.testing.assert_allclose(
            ours.to_control()(POINTS), theirs(POINTS)[rows], rtol=1e-7, atol=1e-9
        )
        by_interconnect.append(whole)
    assert 10 <= sum(by_interconnect) <= 20


def lagged(entries, systems, dt):
    """With a lag behind each entry."""
    entries, systems = dict(entries), dict(systems)
    for outputs, (P, inputs) in list(systems.items()):
        one = np.eye(P.noutputs)
        lag, key = ct.ss(-0.5 * one, one, one, 0, dt), outputs if outputs in entries else outputs[0]
        entries["_".join(outputs) + "_early"] = entries[key]
        entries[key], systems[outputs] = (lag, "_".join(outputs) + "_early"), (lag * P, inputs)
    return entries, systems


def test_every_signal_is_an_analysis_point():
    design, K = as_given(single_loop(pi(2.0, 1.0), G), nc.Hinf("r", "e")), 2 + 1 / s
    assert_same_response(design.transfer("u", "u"), 1 / (1 + G * K))
    assert_same_response(design.transfer("y", "u"), -K / (1 + G * K))
    assert_same_response(design.transfer("r", "y", opened="y"), G * K)
    assert len(design.transfer("u", "y", opened="u").A) == 2  # The integrator is not seen.
    assert design.controller["u"].kp == 2 and design.transfer().D.shape == (3, 1)
    assert_same_response(pickle.loads(pickle.dumps(design)).transfer("r", "e"), 1 / (1 + G * K))


def test_entries_of_a_vector_a_split_sum_and_a_sampled_delay():
    loop = nc.Loop({("a", "b"): "r - y", "u": (nc.Gain(np.eye(2)), ("b", "a")), "y": (SQUARE, "u")})
    swapped = ct.feedback(SQUARE * np.eye(2)[::-1], np.eye(2))
    assert_same_response(as_given(loop, nc.Hinf()).transfer("r[1]", "y[0]"), swapped[0, 1])
    lag, z = ct.c2d(G, 0.1), ct.tf([1, 0], [1], 0.1)
    design = as_given(single_loop(nc.Gain(2.0), nc.Delay(0.3, lag)), nc.Hinf("r", "y"))
    assert_same_response(design.transfer("r", "y"), ct.feedback(2 * lag / z**3))
    assert "approximant" not in repr(design.transfer("r", "y"))


def test_a_continuous_delay_is_returned_as_an_approximant_that_says_so():
    T = as_given(single_loop(nc.Gain(1.0), nc.Delay(0.5, G)), nc.Hinf("r", "y")).transfer("r", "y")
    L = G(3j) * np.exp(-1.5j)
    assert "approximant" in repr(T) and T.to_control()(3j) == pytest.approx(L / (1 + L), rel=1e-9)


def test_a_plant_keeps_the_names_of_python_control():
    P = ct.ss(random_system(1, 2, 3, 3), inputs=["d[0]", "d[1]", "u"], outputs=["z", "e", "y"])
    design = as_given(nc.Plant(P, 1, 1), nc.Margins(gain_db=3, at="u"), nc.Gain(0.2))
    loop = P.lft(ct.ss([], [], [], 0.2), 1, 1)
    assert_same_response(design.transfer("d", ["e", "z"]), loop[[1, 0], :])
    assert_same_response(design.transfer("d[1]", 0), loop[0, 1])
    assert_same_response(design.goals[0].system, ct.feedback(1, 0.2 * P[2, 2], 1) - 0.5)


def test_the_loops_of_a_list_share_their_blocks_by_key():
    entries = {"e": "r - y", "v": (nc.Gain(2.0), "e"), "u": (pi(1.0, 3.0), "v")}
    other = dict(reversed(entries.items())) | {"y": (1 / (s + 3), "u")}
    design = as_given([nc.Loop(entries | {"y": (G, "u")}), nc.Loop(other)], nc.Hinf("r", "e"))
    assert_same_response(design.transfer("r", "y", plant=1), ct.feedback((2 + 6 / s) / (s + 3)))


@pytest.mark.parametrize(
    "text, terms",
    [
        ("r-y", {"r": 1, "y": -1}),
        (" -2.5*a + b/4 - c*3 + a ", {"a": -1.5, "b": 0.25, "c": -3}),
        ("1e-3 * e1 + -2*θ - .5 x_2", {"e1": 1e-3, "θ": -2, "x_2": -0.5}),
    ],
)
def test_sums(text, terms):
    assert terms_of("e", text) == terms


@pytest.mark.parametrize("text", ["", "r y", "r * y", "r + 1", "r -", "r/0", "print('x')", "2**r"])
def test_what_is_no_sum_is_refused(text):
    with pytest.raises(ValueError, match="sum for 'e'"):
        nc.Loop({"e": text})


def tuned(goal, **entries):
    return nc.tune(single_loop(nc.PID(), G, **entries), goals=goal)


SAMPLED, TRACK = ct.c2d(G, 0.1), nc.Hinf("r", "e")


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: tuned(nc.Hinf("r", "eror"), error="2*e"), "'eror'. Did you mean 'error'"),
        (lambda: tuned(nc.Hinf("r", "e", opened="U")), "Did you mean 'u'"),
        (lambda: tuned(nc.Margins(gain_db=6, at="uu")), "Did you mean 'u'"),
        (lambda: tuned(TRACK, e="r - yy"), "'yy' is never defined.*Did you mean 'y'"),
        (lambda: tuned(nc.Hinf(0, 0)), "by their names"),
        (lambda: tuned(None), "needs goals"),
        (lambda: tuned(TRACK, f=(nc.Gain(), "y")), "No goal depends on the block of 'f'"),
        (lambda: tuned(nc.Hinf("u", "y", opened="e")), "No goal depends on the block of 'u'"),
        (lambda: tuned(nc.Margins(gain_db=6, at="r")), "no closed loop runs through 'r'"),
        (lambda: tuned(nc.StepResponse("u", "y", overshoot=0.1)), "final value is zero"),
        (lambda: tuned(nc.Poles(min_damping=0.3), y=(nc.Delay(1, G), "u")), "Delay at 'y'"),
        (lambda: tuned(TRACK, u=(nc.PID(tf=0), "e")), "block of 'u': tf"),
        (lambda: nc.tune(single_loop(nc.PID(), G), nc.PID(), TRACK), "holds its own blocks"),
        (
            lambda: nc.tune([single_loop(b, G) for b in (nc.PID(), nc.Gain())], goals=TRACK),
            "'u' is a Gain",
        ),
        (lambda: nc.tune([single_loop(nc.PID(), g) for g in (G, SQUARE)], goals=TRACK), "plant 1"),
        (
            lambda: nc.tune(nc.Plant(nc.StateSpace(-1, [1, 1], [1, 1]), 1, 1), nc.Gain(), TRACK),
            "no names",
        ),
        (lambda: single_loop(nc.PID(), SQUARE, z=(G, "y")), "'z' has 1 input, but 'y' has size 2"),
        (lambda: single_loop(nc.PID(), SQUARE, r=(G, "w")), "Sizes disagree.*'[ry]'"),
        (lambda: single_loop(nc.Gain(np.ones((3, 2))), SQUARE), "Sizes disagree.*'u'"),
        (lambda: nc.Loop({("a", "b"): (np.ones((4, 1)), "u")}), "nothing sizes"),
        (lambda: nc.Loop({"a": "r + b", "b": (1, "a")}), "'a', 'b' is ill-posed"),
        (
            lambda: tuned(TRACK, u=(nc.Gain(nc.Parameter(-1, fixed=True)), "e"), y="u"),
            "'u' is ill-posed",
        ),
        (lambda: single_loop(nc.PID(), SAMPLED, f=(G, "y")), "'y' has dt=0.1.*'f' is continuous"),
        (lambda: single_loop(nc.PID(dt=0.2), SAMPLED), "'u' has dt=0.2.*'y' has dt=0.1"),
        (lambda: single_loop(nc.PID(), s + 1), "part of 'y'.*improper"),
        (lambda: single_loop(nc.PID, G), r"'u' is a class"),
        (lambda: nc.Loop({"y": (G, "r - y")}), "Give a sum a name"),
        (lambda: nc.Loop({"y": G}), "entry for 'y'"),
        (lambda: nc.Loop({"y": "r", ("y", "z"): (SQUARE, "u")}), "'y' is defined twice"),
        (lambda: nc.Delay(-1), "not negative"),
        (lambda: nc.Delay(1, G) * G, "bare Delay"),
        (lambda: single_loop(nc.Gain(), nc.Delay(1, np.eye(700))), "at least 2100 states"),
        (lambda: nc.StepResponse(overshoot=5), "0.05 for 5%"),
        (lambda: nc.LoopShape("u", SQUARE), "scalar"),
        (lambda: nc.StepResponse("r", "y"), "needs overshoot"),
    ],
)
def test_mistakes_name_the_signal(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def test_a_mode_that_no_controller_reaches_is_named_with_its_part():
    loop = single_loop(nc.PID(), G, d=(1 / (s - 2), "w"), e="r - y - d")
    design = nc.tune(loop, goals=TRACK)
    assert not design.success and "s = 2 (in the part of 'd')" in design.message
    assert "starts" not in design.message


@pytest.mark.parametrize(
    "loop, goal, words",
    [
        (single_loop(nc.PID(), s * G), TRACK, "s = 0 (in the block of 'u')"),
        (single_loop(nc.PID(), G), nc.Hinf("r", "y", opened="y"), "With y open"),
        (single_loop(nc.PID(), G), TRACK, None),
    ],
)
def test_a_mode_that_the_structure_holds_is_named_once_a_search_has_failed(loop, goal, words):
    fault = fault_of(Task.of(loop, None, goal, 1e-8, None), failed=True)
    assert words in fault and "starts" not in fault if words else fault == ""


def test_a_bare_delay_multiplies_a_system_from_either_side():
    for delay in (G * nc.Delay(0.5), nc.Delay(0.5) * G):
        assert delay.time == 0.5 and delay.G.to_control()(1j) == pytest.approx(G(1j))
