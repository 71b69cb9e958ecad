"""The tables of lme4's print-out."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from modelkit.estimators.gls.tables import correlation_parts, structure_parts
from modelkit.estimators.mixed.prediction import MixedResponse
from modelkit.estimators.mixed.solution import MixedSolution
from modelkit.families.family import NegativeBinomial
from modelkit.latent.grouped.generalised import GeneralisedMixed
from modelkit.report.display import Paragraph
from modelkit.report.layouts import coefficient_table, named_values, quartile_table, text_column
from modelkit.report.numbers import format_number, format_numbers, rounded
from modelkit.report.table import Column, Table, pad
from modelkit.results.base import Likelihood, Parts
from modelkit.results.parameters import Parameters
from modelkit.results.regression import RegressionResults


def summary_parts(fit: RegressionResults, solution: MixedSolution, df_method: str | None, deleted: list[str]) -> Parts:
    """With no `df_method`, the brief form."""
    problem, own, is_brief = solution.problem, fit.parameters, df_method is None
    response = fit.response
    assert isinstance(response, MixedResponse) and isinstance(fit, Likelihood)
    random = random_effects_table(solution, None if response.family.scale_is_known else fit.scale, fit.nobs, is_brief)
    parts: Parts = [_title(response, solution, df_method), "", _criteria(fit, fit.nobs, problem.is_restricted), ""]
    if not is_brief:
        parts += [quartile_table(response.scaled_residuals(), "Scaled residuals: "), ""]
    parts += [random, *deleted, ""]
    if problem.structure is not None:
        parts += [*structure_parts(problem.structure, solution.free), ""]
    if not own.rank:
        parts.append("No fixed effect coefficients")
    elif is_brief:
        parts.append(named_values(own.names, own.estimates, 4, heading="Fixed effects:", gap=2))
    else:
        parts += [fixed_effects_table(own), *correlation_parts(own, "Correlation of Fixed Effects:")]
    notes = [Paragraph(f"Note: {note}") for note in _notes(response, solution, is_brief)]
    return [*parts, *([""] if notes else []), *notes]


def _title(response: MixedResponse, solution: MixedSolution, df_method: str | None) -> str:
    likelihood, family = solution.problem.likelihood, response.family
    if not isinstance(likelihood, GeneralisedMixed):
        title = f"Linear mixed model fit by {'REML' if likelihood.restricted else 'maximum likelihood'}"
        return f"{title}. t-tests use {df_method}'s method" if df_method else title
    points = likelihood.points
    method = "Laplace Approximation" if points == 1 else f"Adaptive Gauss-Hermite Quadrature,\n  {points} points"
    name = family.printed_name + (f"({round(family.theta, 4):g})" if isinstance(family, NegativeBinomial) else "")
    lines = [
        f"Generalized linear mixed model fit by maximum likelihood ({method})",
        f" Family: {name}  ( {family.link.name} )",
    ]
    return "\n".join([*lines, *response.event_lines()])


def _criteria(fit: Likelihood, nobs: int, is_restricted: bool) -> Table | str:
    if is_restricted:
        return f"REML criterion at convergence: {format_number(round(-2 * fit.llf, 1))}"
    figures = rounded([fit.aic, fit.bic, fit.llf, -2 * fit.llf, nobs - fit.n_params], 1)
    table = named_values(["AIC", "BIC", "logLik", "deviance", "df.resid"], figures)
    return replace(table, columns=[*table.columns[:-1], text_column("df.resid", [nobs - fit.n_params])])


def _notes(response: MixedResponse, solution: MixedSolution, is_brief: bool) -> Iterator[str]:
    problem, lengths = solution.problem, solution.maximum.axes.lengths
    causes = [
        f"the effects of {term.bar.group_name} are perfectly correlated"
        if lengths[place].any()
        else f"the variance of {' and '.join(term.names)} between the levels of {term.bar.group_name} is 0"
        for term, place in zip(problem.terms, problem.effects.terms, strict=True)
        if not lengths[place].all()
    ]
    if causes:
        yield (
            f"The fit is singular: {'; '.join(causes)}. That is a proper maximum, at the edge of what is possible, "
            "where the groups differ no more than chance explains. A simpler random term may fit as well; see ranova()."
        )
    if any(term.layout.codings and not term.bar.is_correlated for term in problem.terms):
        yield "Before ||, each column of a factor has an independent effect. lme4 would leave them correlated."
    if isinstance(problem.likelihood, GeneralisedMixed):
        if problem.likelihood.points > 1:
            yield "The log likelihood has all its constants, some of which glmer leaves out under quadrature."
        if not response.family.scale_is_known:
            yield (
                "The dispersion is estimated by maximum likelihood, as in glmmTMB; glmer's variances differ. "
                "The tests are t tests on the residual degrees of freedom, where both use z."
            )
    elif problem.structure is not None and not is_brief:
        yield "lme takes its degrees of freedom from the numbers of groups and rows, so its p-values differ."


def random_effects_table(solution: MixedSolution, scale: float | None, nobs: int, is_brief: bool) -> Table:
    problem, seen = solution.problem, Counter[str]()
    names: list[str] = []
    groups, sizes = [], {}
    widest = max(len(term.names) for term in problem.terms)
    correlations = np.full((problem.effects.width + (scale is not None), widest - 1), np.nan)
    cells = np.full(correlations.shape, "", dtype=object)
    for j in problem.shown_order:
        term, covariance, name = problem.terms[j], solution.covariances[j], problem.terms[j].bar.group_name
        rows, columns = np.tril_indices(len(covariance), -1)
        below = covariance[rows, columns] / np.sqrt(np.diag(covariance)[rows] * np.diag(covariance)[columns])
        correlations[len(names) + rows, columns] = below
        cells[len(names) + rows, columns] = pad(
            [f"{value + 0.0:.2f}".replace("nan", "NaN") for value in rounded(below, 2)]
        )
        groups += [f"{name}.{seen[name]}" if seen[name] else name, *[""] * (len(covariance) - 1)]
        names += term.names
        seen[name], sizes[name] = seen[name] + 1, len(term.groups.levels)
    variances = [value for j in problem.shown_order for value in np.diag(solution.covariances[j])]
    if scale is not None:
        groups, names, variances = [*groups, "Residual"], [*names, ""], [*variances, scale]
    figures = {"Variance": np.array(variances), "Std.Dev.": np.sqrt(variances)}
    shown = [text_column("Groups", groups), text_column("Name", names)]
    shown += [Column(name, x, pad(format_numbers(x, 4)), left=True) for name, x in list(figures.items())[is_brief:]]
    shown += [Column("" if k else "Corr", correlations[:, k], list(cells[:, k]), left=True) for k in range(widest - 1)]
    footer = f"Number of obs: {nobs}, groups:  {'; '.join(f'{name}, {size}' for name, size in sizes.items())}"
    return Table([""] * len(names), shown, heading="Random effects:", footer=footer)


def fixed_effects_table(parameters: Parameters) -> Table:
    """lmerTest gives the degrees of freedom the decimals of the estimates."""
    table = parameters.table("Fixed effects:")
    if parameters.freedom is None:
        return table
    figures = np.concatenate([parameters.estimates, parameters.se, parameters.each_df])
    together = coefficient_table([""] * len(figures), {"": figures, " ": figures}).columns[0].cells
    parts = zip(table.columns, np.split(np.array(together), 3), strict=False)
    return replace(
        table, columns=[*(replace(c, cells=cells.tolist()) for c, cells in parts), *table.columns[3:]], footer=""
    )
