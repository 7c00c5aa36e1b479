"""A fit, or a set of fits, as plain data and as a file."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from zoneinfo import ZoneInfoNotFoundError

import numpy as np

from panel_trop.data.panel_data import PanelData
from panel_trop.estimators.base import Estimate
from panel_trop.estimators.grouping import arranged
from panel_trop.estimators.study import Choices, Study, build_study
from panel_trop.exceptions import PanelError
from panel_trop.fitting.fit import Fit, Fits, Key, target_doses
from panel_trop.inference.covariance import Covariance
from panel_trop.runtime import atomic
from panel_trop.runtime.limits import DRAWS, UNSTORED
from panel_trop.storage import archive
from panel_trop.storage.archive import Document, Entries, dump_warnings, load_warnings
from panel_trop.storage.extras import complete, dump_extras, load_extras
from panel_trop.storage.indexes import dump_label, load_label
from panel_trop.storage.panels import dump_panel, load_panel
from panel_trop.storage.resampling import dump_inference, load_inference
from panel_trop.storage.settings import dump_settings, load_estimator, load_options
from panel_trop.tidy.contrasts import arm_of, each_effect
from panel_trop.tuning.grid_search import Tuned

_KEY = ("outcome", "covariates", "sample", "estimator")
_STUDY = Entries("clusters", "ranks", "covariates")
_TUNING = Entries("cv", "notes", candidates="tried")
_ESTIMATE = Entries("effects", "counterfactual", "coefficients", "rank", "notes", duality_gap="gap")
_COVARIANCE = Entries("matrix", "df", "draws")


def _dump_study(study: Study) -> Document:
    return {
        "units": study.sample.rows,
        "targets": study.sample.targets,
        "strata": study.sample.strata,
        **_STUDY.dump(study),
        "warnings": dump_warnings(study.notices),
    }


def _load_study(stored: Document, panel: PanelData, choices: Choices) -> Study:
    """The file decides the order of the units, the targets and the covariates that are kept."""
    terms = {name: panel.covariates[name] for name in panel.baseline}
    sample = build_study(panel.with_covariates(terms), choices).sample
    places = {row: k for k, row in enumerate(sample.rows.tolist())}
    sample = sample.take(np.array([places[row] for row in stored["units"].tolist()]))
    covariates = [panel.covariates[name] for name in stored["covariates"]]
    values = np.reshape(covariates, (-1, *panel.outcome.shape))[:, sample.rows]
    sample = replace(
        sample,
        targets=stored["targets"].reshape(sample.outcome.shape),
        strata=stored["strata"],
        covariates=np.where(sample.untreated | sample.treated, values, 0.0),
    )
    notices = load_warnings(stored["warnings"])
    return Study(sample, **_STUDY.load(stored), notices=notices, baseline=panel.baseline)


def _dump_part(part: Tuned | Estimate | Covariance, entries: Entries) -> Document:
    return {**entries.dump(part), "warnings": dump_warnings(part.notices)}


def _load_part(stored: Document, entries: Entries) -> Document:
    return {**entries.load(stored), "notices": load_warnings(stored["warnings"])}


def _dump_covariance(found: Covariance) -> Document:
    return {**_dump_part(found, _COVARIANCE), "arms": found.arms and _dump_covariance(found.arms)}


def _load_covariance(stored: Document) -> Covariance:
    arms = stored["arms"] and _load_covariance(stored["arms"])
    return Covariance(**_load_part(stored, _COVARIANCE), arms=arms)


def dump_fit(fit: Fit, keep: Sequence[Hashable]) -> Document:
    """Return a fit, with the columns to `keep`. An arm is read from the whole fit's draws."""
    if fit.whole is not None:
        return {**dump_fit(fit.whole, keep), "arm": fit.effect_names[0]}
    named = [name for _, name in fit.choices.columns]
    panel = dump_panel(fit.panel, [*named, *keep])  # it may refuse: so first
    arms = each_effect(fit) if fit.panel.arms else {}
    for part in (fit, *arms.values()):
        complete(part)
    return {
        **dump_settings(fit),
        "arm": None,
        "panel": panel,
        "sample": _dump_study(fit.study),
        "tuning": _dump_part(fit.tuned, _TUNING),
        "estimate": _dump_part(fit.estimate, _ESTIMATE),
        "covariance": _dump_covariance(fit.covariance),
        "inference": dump_inference(fit.variance),
        **dump_extras(fit),
        "arms": [{"name": name, **dump_extras(arm)} for name, arm in arms.items()],
        "warnings": dump_warnings(fit.notices),
    }


def _check_sizes(stored: Document) -> None:
    """Refuse draws past the limit unless the file holds them, and a sample that repeats itself."""
    sample = stored["sample"]
    asked = stored["options"]["reps"]
    held = max(len(stored["covariance"]["draws"]), DRAWS.most)
    UNSTORED.check((asked - held) * int(sample["targets"].sum()), "The saved number of draws")
    if any(len(set(sample[part])) < len(sample[part]) for part in ("units", "covariates")):
        raise ValueError("its sample repeats a unit or a covariate")


def load_fit(stored: Document) -> Fit:
    _check_sizes(stored)
    choices, options, run = load_options(stored)
    panel = choices.read(load_panel(stored["panel"]))
    study = _load_study(stored["sample"], panel, choices)
    estimator = arranged(load_estimator(stored), study.sample)
    fit = Fit(
        panel=panel,
        study=study,
        tuned=Tuned(estimator, **_load_part(stored["tuning"], _TUNING)),
        estimate=Estimate(**_load_part(stored["estimate"], _ESTIMATE)),
        variance=load_inference(stored, study, estimator, options),
        covariance=_load_covariance(stored["covariance"]),
        choices=choices,
        notices=load_warnings(stored["warnings"]),
        run=run,
    )
    fit.variance.doses = target_doses(panel, study)
    load_extras(stored, fit)
    for arm in stored["arms"]:
        load_extras(arm, arm_of(fit, arm["name"]))
    return fit if stored["arm"] is None else arm_of(fit, stored["arm"])


def dump_fits(fits: Fits, keep: Sequence[Hashable]) -> Document:
    """Return a set, with each member's fit or the reason why it has none."""
    members = [
        {
            "key": {name: dump_label(getattr(key, name)) for name in _KEY},
            "failure": member if isinstance(member, str) else None,
            "result": None if isinstance(member, str) else dump_fit(member, keep),
        }
        for key, member in fits.members.items()
    ]
    return {"split": dump_label(fits.split), "members": members}


def load_fits(stored: Document) -> Fits:
    members: dict[Key, Fit | str] = {}
    for member in stored["members"]:
        key = Key(**{name: load_label(member["key"][name]) for name in _KEY})
        members[key] = load_fit(member["result"]) if member["result"] else member["failure"]
    return Fits(members, load_label(stored["split"]))


_MALFORMED = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)


def _place(path: str | PathLike[str]) -> Path:
    if not isinstance(path, str | PathLike):
        raise PanelError(f'path must name a file, such as "fit.nc", not a {type(path).__name__}.')
    return Path(path).expanduser()


def _columns(keep: Hashable | Iterable[Hashable]) -> list[Hashable]:
    if keep is None:
        return []
    names = [keep] if isinstance(keep, str | bytes) or not isinstance(keep, Iterable) else [*keep]
    if not all(isinstance(name, Hashable) and not isinstance(name, bool) for name in names):
        raise PanelError(f"keep must be the name of a column, or a list of names, not {keep!r}.")
    return names


def write(
    fit: Fit | Fits, path: str | PathLike[str], keep: Hashable | Iterable[Hashable] = ()
) -> None:
    """See `Result.save`."""
    columns = _columns(keep)
    place = atomic.target(_place(path))
    if isinstance(fit, Fits):
        document = {"set": dump_fits(fit, columns)}
    else:
        document = {"result": dump_fit(fit, columns)}
    atomic.replace_file(place, archive.pack(document))


def read(path: str | PathLike[str]) -> Fit | Fits:
    """See `load`."""
    name = repr(str(path))
    content = archive.content_of(_place(path), name)
    try:
        document = archive.unpack(content, name)
        return load_fits(document["set"]) if "set" in document else load_fit(document["result"])
    except PanelError:
        raise
    except ZoneInfoNotFoundError as error:
        message = f"{name} has dates in a zone that is not known here. {error.args[0]}."
        raise PanelError(f"{message} Install or upgrade tzdata.") from error
    except _MALFORMED as error:
        raise archive.damaged(name, f"it does not follow its format ({error!r})") from error
