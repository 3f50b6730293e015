"""The plug-in behind `bilby.run_sampler(likelihood, priors, sampler="fastmc")`."""

import contextlib
import inspect
import math
import warnings
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from bilby.core.likelihood import Likelihood
from bilby.core.prior import Interped, JointPrior, PriorDict
from bilby.core.sampler.base_sampler import NestedSampler
from bilby.core.utils import random

from fastmc._nested.api import DLOGZ, run_model
from fastmc._nested.model import Adopt, Model, itself
from fastmc._nested.result import NestedResult
from fastmc._runtime.core import draw_key
from fastmc.mcmc._storage.checkpoint import LOCK, STATE
from fastmc.model._parameters.layout import Layout

__all__ = ["Fastmc"]

# It finds out by a TypeError how to call the likelihood, which a trace cannot do.
_PLAIN_RATIO = Likelihood.log_likelihood_ratio


class _Analysis(Model):
    """Calls the likelihood and each prior's `rescale`, without bilby's wrappers."""

    def __init__(self, sampler: Any) -> None:
        self.likelihood, self.priors = sampler.likelihood, sampler.priors
        self.keys = list(sampler.search_parameter_keys)
        self.fixed = {key: self.priors[key].peak for key in sampler.fixed_parameter_keys}
        self.constraints = list(sampler.constraint_parameter_keys)
        self.method, self.noise = "log_likelihood", 0.0
        if sampler.use_ratio and type(self.likelihood).log_likelihood_ratio is _PLAIN_RATIO:
            self.noise = self.likelihood.noise_log_likelihood()
        elif sampler.use_ratio:
            self.method = "log_likelihood_ratio"
        function = getattr(self.likelihood, self.method)
        self.takes_parameters = "parameters" in inspect.signature(function).parameters
        self.are_independent = (
            not any(
                isinstance(prior, JointPrior) or hasattr(prior, "condition_func")
                for prior in self.priors.values()
            )
            and type(self.priors).rescale.__module__ == PriorDict.__module__
        )
        layout = Layout.of(dict.fromkeys(self.keys, ()), True)
        super().__init__(function, self.priors.rescale, layout)

    def __call__(self, cube: Any, adopt: Adopt = itself) -> Any:
        parameters = self.fixed | self.point(cube, adopt)
        if self.constraints:
            converted = adopt(self.priors.conversion_function)(dict(parameters))
            for key in self.constraints:
                if key in converted and not adopt(self.priors[key]).prob(converted[key]):
                    return -np.inf
        likelihood = adopt(self.likelihood)
        if self.takes_parameters:
            return getattr(likelihood, self.method)(parameters=parameters) - self.noise
        likelihood.parameters.update(parameters)
        return getattr(likelihood, self.method)() - self.noise

    def point(self, cube: Any, adopt: Adopt = itself) -> Any:
        if self.are_independent:
            values = [_rescale(self.priors[key], cube[k], adopt) for k, key in enumerate(self.keys)]
        else:  # the last parameter of a joint prior brings the values of all
            parts = adopt(self.priors).rescale(self.keys, cube)
            # From NumPy 2.5 on, a joint normal prior gives complex numbers with no imaginary part.
            values = list(np.real(np.concatenate([np.ravel(part) for part in parts])))
        return dict(zip(self.keys, values, strict=True))


def _rescale(prior: Any, uniform: Any, adopt: Adopt) -> Any:
    if type(prior).rescale is Interped.rescale:  # linear, by a subclass of SciPy's that is opaque
        table = prior.inverse_cumulative_distribution
        return np.interp(uniform, table.x, table.y)
    return adopt(prior).rescale(uniform)


class Fastmc(NestedSampler):  # type: ignore[misc]
    """`fm.nested` as one of bilby's samplers.

    Args:
        nlive: As `live` for `fm.nested`. bilby's other names for it work too.
        steps: As for `fm.nested`, and so are `dlogz`, `mode` and `threads`.
        seed: By default it comes from bilby's own generator.
        npool: Worker processes, for a likelihood that is not traced.
        check_point: Whether an unfinished run is kept in `outdir`.
        resume: Whether a run that is there goes on.
        print_progress: Whether a bar may appear.
        **kwargs: What every sampler of bilby's takes, such as `likelihood`, `priors` and `outdir`.
    """

    sampler_name = "fastmc"
    sampling_seed_key = "seed"
    default_kwargs: ClassVar[dict[str, Any]] = {
        "nlive": 500,
        "steps": None,
        "dlogz": DLOGZ,
        "mode": "auto",
        "threads": None,
        "seed": None,
        "check_point": True,
        "resume": True,
        "print_progress": True,
    }

    def _translate_kwargs(self, kwargs: dict[str, Any]) -> Any:
        for ours, others in ("nlive", self.npoints_equiv_kwargs), ("steps", ["slices"]):
            for other in others:
                if ours not in kwargs and other in kwargs:
                    kwargs[ours] = kwargs.pop(other)
        return super()._translate_kwargs(kwargs)

    @classmethod
    def get_expected_outputs(
        cls, outdir: str | None = None, label: str | None = None
    ) -> tuple[list[str], list[str]]:
        """What a scheduler should carry over between jobs.

        Args:
            outdir: The run's output folder.
            label: The run's label.

        Returns:
            A list of files, which is empty, and one of folders, which has the checkpoint.
        """
        return [], [f"{outdir}/{label}_fastmc_resume"]

    def run_sampler(self) -> Any:
        """Runs, and gives bilby's `Result`. Its `meta_data["fastmc"]` has `mode` and `reason`."""
        with warnings.catch_warnings():  # no need to hear that a trace drops bilby's deprecations
            warnings.filterwarnings(
                "ignore", r".* leaves out warnings.* at .*bilby.core.likelihood"
            )
            return self._run()

    def _run(self) -> Any:
        options, model = self.kwargs, _Analysis(self)
        folder = Path(self.get_expected_outputs(self.outdir, self.label)[1][0])
        if not options["resume"]:
            _remove_checkpoint(folder)
        seed = options["seed"]
        if seed is None and not (options["check_point"] and (folder / STATE).exists()):
            seed = list(draw_key(random.rng))
        found = run_model(
            model,
            live=options["nlive"],
            periodic=[key for key in model.keys if self.priors[key].boundary == "periodic"],
            steps=options["steps"],
            dlogz=options["dlogz"],
            mode=options["mode"],
            threads=options["threads"],
            processes=self._npool if self._npool and self._npool > 1 else None,
            rng=seed,
            progress=None if options["print_progress"] else False,
            checkpoint=folder if options["check_point"] else None,
        )
        self._fill_result(found, model, random.rng if seed is None else seed)
        if options["check_point"]:
            _remove_checkpoint(folder)
        return self.result

    def _run_test(self) -> Any:
        self.kwargs.update(nlive=max(4 * self.ndim, 20), dlogz=1e3, check_point=False)
        return self.run_sampler()

    def _fill_result(self, found: NestedResult, model: _Analysis, seed: Any) -> None:
        result, chosen = self.result, found._equal_weights(None, seed)
        result.nested_samples = pd.DataFrame(found.draws, columns=model.keys).assign(
            weights=np.exp(found.log_weights), log_likelihood=found.log_likelihood
        )
        result.samples = found.draws[chosen]
        result.log_likelihood_evaluations = found.log_likelihood[chosen]
        # bilby's prior is normalised within its constraints, and ours is over the whole cube.
        gain = 0.0
        if model.constraints:
            gain = math.log(self.priors.normalize_constraint_factor((*model.keys, *model.fixed)))
        result.log_evidence = found.log_evidence.value + gain
        result.log_evidence_err = found.log_evidence.stderr
        result.information_gain = found.information - gain
        result.num_likelihood_evaluations = found.calls
        result.meta_data = result.meta_data or {}
        result.meta_data["fastmc"] = {"mode": found.mode, "reason": found.reason}


def _remove_checkpoint(folder: Path) -> None:
    for name in (STATE, LOCK):
        (folder / name).unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # it is not there, or holds files of the user's
        folder.rmdir()
