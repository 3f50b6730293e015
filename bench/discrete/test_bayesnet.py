"""Sampling the ALARM network on one thread, against pyAgrum and pgmpy."""

import json
import tracemalloc
import warnings

import pytest
from reference import data_path

import fastmc as fm

NODE, STATE = "HYPOVOLEMIA", "TRUE"


@pytest.fixture(scope="module")
def alarm():
    path = data_path("bayesnets", "bnlearn", "alarm.bif")
    return path, fm.BayesNet.read(path), json.loads(path.with_suffix(".reference.json").read_text())


def peer(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pytest.importorskip(name)


def compare(race, report, label, goal, ours, theirs, expected):
    """Each contestant returns how many samples it drew, and a function that gives its estimate."""

    def samples(result):
        assert result[1]() == pytest.approx(expected, abs=0.25)  # the peers draw few samples
        return result[0]

    timing = race(ours, {"peer": theirs}, samples)
    detail = f"{1 / timing.ours:,.0f} against {1 / timing.peers['peer']:,.0f} a second"
    report(label, timing.peers["peer"] / timing.ours, goal, detail)


def querying(net, evidence, method, samples):
    def run(seed):
        answer = net.query(evidence, method=method, samples=samples, threads=1, rng=seed)
        return samples, lambda: answer[NODE][STATE]

    return run


def test_ancestral(race, report, alarm):
    (path, net, reference), agrum = alarm, peer("pyagrum")
    model = agrum.loadBN(str(path))

    def ours(seed):
        draws = net.sample(1_000_000, threads=1, rng=seed)
        return len(draws), lambda: (draws[:, net.nodes.index(NODE)] == 0).mean()

    def theirs(seed):
        generator = agrum.BNDatabaseGenerator(model)
        generator.drawSamples(20_000)
        return 20_000, lambda: (generator.to_pandas()[NODE] == STATE).mean()

    expected = reference["prior_marginals"][NODE][STATE]
    compare(race, report, "ALARM, ancestral / pyAgrum", 50, ours, theirs, expected)


@pytest.mark.filterwarnings("ignore")
def test_weighting(race, report, alarm):
    path, net, reference = alarm
    case = reference["cases"][0]
    sampler = peer("pgmpy.sampling").BayesianModelSampling(
        peer("pgmpy.readwrite").BIFReader(str(path)).get_model()
    )

    def theirs(seed):
        evidence = list(case["evidence"].items())
        frame = sampler.likelihood_weighted_sample(
            evidence, 10_000, seed=seed, show_progress=False, n_jobs=1
        )
        weights = frame["_weight"]
        return len(frame), lambda: weights[frame[NODE] == STATE].sum() / weights.sum()

    ours = querying(net, case["evidence"], "weighting", 1_000_000)
    expected = case["marginals"][NODE][STATE]
    compare(race, report, "ALARM, likelihood weighting / pgmpy", 200, ours, theirs, expected)


@pytest.mark.filterwarnings("ignore:.*mix slowly")  # true of Gibbs on ALARM; sweeps are timed here
def test_gibbs(race, report, alarm):
    (path, net, reference), agrum = alarm, peer("pyagrum")
    model, case = agrum.loadBN(str(path)), reference["cases"][0]

    def theirs(seed):
        agrum.initRandom(seed + 1)
        sampler = agrum.GibbsSampling(model)
        sampler.setEvidence(case["evidence"])
        sampler.setNbrDrawnVar(len(net.nodes) - len(case["evidence"]))
        sampler.setDrawnAtRandom(False)
        sampler.setBurnIn(0)
        sampler.setEpsilon(1e-300)
        sampler.setMinEpsilonRate(0)
        sampler.setMaxIter(3000)
        sampler.makeInference()
        return sampler.nbrIterations(), lambda: sampler.posterior(NODE)[0]

    ours = querying(net, case["evidence"], "gibbs", 100_000)
    expected = case["marginals"][NODE][STATE]
    compare(race, report, "ALARM, Gibbs sweeps / pyAgrum", 200, ours, theirs, expected)


@pytest.mark.parametrize("method", ["weighting", "gibbs"])
def test_memory(report, alarm, method):
    _, net, reference = alarm
    peaks = []
    for samples in (100_000, 500_000):
        tracemalloc.start()
        querying(net, reference["cases"][0]["evidence"], method, samples)(1)
        peaks.append(tracemalloc.get_traced_memory()[1] / 1024)
        tracemalloc.stop()
    detail = f"{peaks[0]:.0f} and {peaks[1]:.0f} KiB"
    report(f"ALARM, {method}: memory of 1e5 / 5e5 samples", peaks[0] / peaks[1], 0.9, detail)
