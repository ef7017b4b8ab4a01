"""`dz.Fit`."""

import dataclasses
import functools
import inspect
import math
import os
import time
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd
import xarray as xr

from demandzoo.kernels.cores import numerics
from demandzoo.models.answers.checks import (
    FAILED,
    NOT_CONVERGED,
    Verdict,
    all_passed,
    is_alarm,
    not_run,
    table_of,
    verdict_on,
)
from demandzoo.models.answers.counterfactual import Counterfactual
from demandzoo.models.answers.folders import replacing, require_writable
from demandzoo.models.answers.origins import Origin, mark_out_of_date
from demandzoo.models.answers.pages import among_notices, notices, paragraph, table
from demandzoo.models.answers.results import Draws, sites_of, with_notes
from demandzoo.models.common.model import Model
from demandzoo.models.common.screens import findings
from demandzoo.models.tables.errors import Routine, require_arguments, whole_number
from demandzoo.models.tables.limits import require_key_seed, require_memory
from demandzoo.results import saving
from demandzoo.results.arviz_data import inference_data


class FitServices(NamedTuple):
    """What a fit needs from the layers above this one, which run chains and know the families."""

    extend: Callable[[Model, saving.Saved, saving.Record, bool], saving.Saved]
    after_saving: Callable[[Path, saving.Saved], None]
    plots: Callable[[], ModuleType | None]  # the family's own, which are slow to import


class Fit:
    """A posterior, from `dz.fit` or `dz.load`.

    Read `converged`, `checks()` and `warnings` first. `run` is the content of run.json.

    Every fit answers `predict`, `predictive_check`, `elasticities` and `counterfactual`. Their
    arguments depend on the family, so ask `help(fit.counterfactual)`. Each family adds
    questions of its own, which `help(fit)` lists.
    """

    def __init__(
        self, saved: saving.Saved, build: Callable[[], Model], services: FitServices
    ) -> None:
        self.run = saved.record
        self._groups = saved.groups
        self._summary = saved.summary
        self._services = services
        self._saved = saved
        self._build = build
        self._folder: Path | None = None  # where it was last saved or loaded from

    @functools.cached_property
    def model(self) -> Model:
        return self._build()

    @functools.cached_property
    def _id(self) -> str:
        return saving.id_of(self._groups["posterior"])

    @property
    def converged(self) -> bool:
        return bool(self.run["converged"])

    @property
    def warnings(self) -> list[str]:
        routine = self.run["notes"]
        return [Routine(line) if line in routine else line for line in self.run["warnings"]]

    @property
    def _alarms(self) -> list[str]:
        """The warnings that spoil every answer from this fit."""
        return list(filter(is_alarm, self.warnings))

    def checks(self) -> pd.DataFrame:
        """Whether the model suits the data, with one row a check.

        `passed` is false where the answer would change by enough to matter. `meaning` explains
        `figure`, and `remedy` names the option that mends it. A fit that has no checks runs them
        now, and keeps them: failures join its warnings, its report and its counterfactuals.
        """
        if not self.run["checks"]:
            began = time.perf_counter()
            model = self.model
            with numerics():
                model.definition.claims.learn_from(self._draws())
                found = findings.before(model.inputs.screened, model.checks.run(self._draws()))
            lines = [check.warning for check in found if check.warning]
            self.run["warnings"] = list(dict.fromkeys([*self.run["warnings"], *lines]))
            self.run["checks"] = [check.row() for check in found]
            self.run["checks_passed"] = all_passed(self.run["checks"])
            self.run["check_seconds"] = time.perf_counter() - began
            vars(self).pop("_report", None)
        return table_of(self.run["checks"])

    @property
    def _verdict(self) -> Verdict:
        return verdict_on(self.converged, self.run["checks"])

    @property
    def idata(self) -> Any:
        """The draws, as the installed ArviZ takes them."""
        return inference_data({name: group.copy() for name, group in self._groups.items()})

    def to_arviz(
        self, *, log_likelihood: bool = False, posterior_predictive: bool = False, seed: int = 0
    ) -> Any:
        """`idata`, with the observed data and the groups that ArviZ's checks need.

        Args:
            log_likelihood: Add each observation's log likelihood in each draw, for `az.loo`.
            posterior_predictive: Add data that each draw generates, for predictive plots.
            seed: The seed for those data, and for any latent variables.

        Examples:
            >>> fit.to_arviz(log_likelihood=True)
        """
        require_key_seed(seed)
        groups = {name: group.copy() for name, group in self._groups.items()}
        economics = self.model.economics
        posterior = groups["posterior"]
        sizes = (posterior.sizes["chain"], posterior.sizes["draw"])
        draws = sites_of(self._draws())
        asked = {
            "log_likelihood": (log_likelihood, economics.log_likelihood),
            "posterior_predictive": (posterior_predictive, economics.replicated),
        }
        with numerics():
            self.model.definition.claims.learn_from(draws)
            name, axes, values = economics.observed()
            groups["observed_data"] = xr.Dataset({name: (axes, values)})
            for group, (wanted, work) in asked.items():
                if not wanted:
                    continue
                size = 16 * math.prod(sizes) * values.size
                require_memory(size, f"`{group}`", "Fit with fewer `draws`, and use `thin`.")
                by_draw = work(draws, seed)
                by_chain = by_draw.reshape(*sizes, *by_draw.shape[1:])
                dims = ("chain", "draw", *axes)[: by_chain.ndim]
                coords = {axis: posterior[axis] for axis in dims[:2]}
                groups[group] = xr.Dataset({name: (dims, by_chain)}, coords)
        return inference_data(groups)

    def summary(self) -> pd.DataFrame:
        """One row a population-level parameter: its estimate and its diagnostics."""
        summary = self._summary.copy()
        summary.attrs = {"warnings": self._alarms} if self._alarms else {}
        return summary

    def save(self, directory: str | os.PathLike[str]) -> None:
        """Write the fit, with its input tables. If this fails, an earlier result stays whole.

        It refuses to replace a file that demandzoo did not write. The saved counterfactuals and
        designs of a fit that it replaces are marked as out of date.

        Args:
            directory: The folder, which is made if need be.

        Examples:
            >>> fit.save("run")
        """
        self._save(Path(directory))

    def _save(self, folder: Path) -> list[Path]:
        """Returns the folders of the answers that this has marked as out of date."""
        if jax.process_index() != 0:  # several processes all hold this fit, and one writes it
            return []
        require_writable(folder, saving.FILES)
        replaced_fit = saving.id_of_fit_in(folder)
        with replacing(folder) as staging:
            saving.write(staging.path, self._saved)
            (staging / saving.REPORT).write_text(self.report(), encoding="utf-8")
            staging.manifest.fit = self._id
        self._folder = folder.resolve()
        self._services.after_saving(folder, self._saved)
        return mark_out_of_date(folder, replaced_fit, self._id)

    def report(self, path: str | os.PathLike[str] | None = None) -> str:
        """One self-contained HTML page. With `path`, it is also written there.

        Args:
            path: The file to write. One that demandzoo did not write is never replaced.

        Examples:
            >>> fit.report("report.html")
        """
        if path is not None:
            require_writable(Path(path).parent, [Path(path).name])
        if "_report" not in vars(self):
            from demandzoo.results.report import page_of  # its plots are slow to import

            self._report = page_of(self)
        if path is not None:
            with replacing(Path(path).parent) as staging:
                (staging / Path(path).name).write_text(self._report, encoding="utf-8")
        return self._report

    def extend(self, draws: int, *, progress: bool = True) -> Self:
        """A fit with `draws` draws a chain in all, whose first draws are this one's.

        Args:
            draws: The draws a chain in all, which must be more than it has.
            progress: Show a progress bar on long runs.

        Examples:
            >>> longer = fit.extend(4000)
        """
        whole_number("draws", draws, 4)
        options = {
            name: value
            for name, value in self.run["options"].items()
            if name not in self.run["model_options"]
        }
        saved = self._services.extend(self.model, self._saved, options | {"draws": draws}, progress)
        longer = type(self)(saved, lambda: self.model, self._services)
        if saved.record["options"]["checks"]:
            longer.checks()
        return longer

    def _repr_html_(self) -> str:
        kind, text = self._verdict
        return paragraph(text, kind) + notices(self.warnings) + table(self._summary)

    def _draws(self) -> Draws:
        """The draws and the sampler's statistics, with the chains laid end to end."""
        arrays = {str(name): x.to_numpy() for name, x in self._groups["posterior"].items()}
        stats = self._groups["sample_stats"]
        arrays |= {f"sample_stats.{name}": x.to_numpy() for name, x in stats.items()}
        return {name: values.reshape(-1, *values.shape[2:]) for name, values in arrays.items()}

    @functools.cached_property
    def _parameters(self) -> dict[str, np.ndarray]:
        """The [chain, draw] array behind each row of the summary."""
        return self.model.parameters(
            {str(name): x.to_numpy() for name, x in self._groups["posterior"].items()}
        )

    def _ask(self, question: str, /, *args: object, **keywords: object) -> Any:
        """Put one of the family's questions to this posterior."""
        if not hasattr(self.model.economics, question):
            raise AttributeError(f"A fit of the {self.run['model']} model has no '{question}'.")
        ask = getattr(self.model.economics, question)
        signature = inspect.signature(functools.partial(ask, {}))
        require_arguments(f"fit.{question}", signature, args, keywords)
        require_key_seed(keywords.get("seed", 0))
        is_recommendation = question in self.model.economics.recommendations
        if is_recommendation:
            self.checks()
        with numerics():
            self.model.definition.claims.learn_from(self._draws())
            answer = ask(self._draws(), *args, **keywords)
        if isinstance(answer, pd.DataFrame | pd.Series):
            return with_notes(answer, self._alarms)
        if isinstance(answer, Counterfactual):  # it is no better than the fit behind it
            if missing := not_run(self.run["checks"]):
                answer.warnings.append(
                    f"These checks could not be run on the fit: {missing}. So it is not known "
                    "whether the model suits the data."
                )
            answer.warnings.extend(self.warnings)
            if is_recommendation:
                answer.warnings.sort(key=lambda line: not line.startswith((NOT_CONVERGED, FAILED)))
            answer = dataclasses.replace(answer, origin=Origin(self._id, self._folder))
        return answer

    # The questions that every family answers. Its own kind of fit gives their arguments.

    def predict(self, *args: Any, **keywords: Any) -> pd.DataFrame:
        """What the model expects of the fitted table, or of a new one."""
        return self._ask("predict", *args, **keywords)

    def predictive_check(self, *args: Any, **keywords: Any) -> pd.DataFrame:
        """Statistics of the data, beside those of data that the model generates."""
        return self._ask("predictive_check", *args, **keywords)

    def elasticities(self, *args: Any, **keywords: Any) -> pd.DataFrame:
        """How demand responds to prices, with intervals."""
        return self._ask("elasticities", *args, **keywords)

    def counterfactual(self, *args: Any, **keywords: Any) -> Counterfactual:
        """What a new tariff, tax or merger would do."""
        return self._ask("counterfactual", *args, **keywords)

    if TYPE_CHECKING:

        def __getattr__(self, question: str) -> Callable[..., Any]:
            """A family's own questions are added to its class of fits when that is made."""

    def __repr__(self) -> str:
        sizes = self._groups["posterior"].sizes
        state = "converged" if self.converged else "NOT CONVERGED"
        if self.run["checks_passed"] is False:
            state += ", FAILED A CHECK"
        elif self.run["checks"] and not self.run["checks_passed"]:
            state += ", NOT FULLY CHECKED"
        head = (
            f"{self.run['model']} fit, {state}: {sizes['chain']} chains of {sizes['draw']:,} "
            f"draws ({self.run['sampler']['name']} sampler).\n{self._verdict.text}"
        )
        return f"{head}\n\n{among_notices([shown(self._summary)], self.warnings)}"


def shown(summary: pd.DataFrame) -> str:
    """A summary's main columns, for a terminal."""
    wanted = ("truth", "mean", "sd", "q2.5", "q97.5", "ess_bulk", "r_hat")
    columns = [name for name in wanted if name in summary]
    formats = {"ess_bulk": "{:.0f}".format, "r_hat": "{:.3f}".format}
    table = summary[columns].rename_axis(None)
    return table.to_string(float_format="{:.4g}".format, formatters=formats, max_rows=120)
