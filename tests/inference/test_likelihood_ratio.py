import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from modac import DistributedGLM, DistributedGLMResults, combine
from modac.errors import DataError, ModacWarning, OptionError, UnavailableError
from tests import datasets
from tests.helpers import ANALYSIS, pooled

pytestmark = pytest.mark.filterwarnings("ignore::modac.errors.AliasWarning")
links = sm.families.links
MODELS = {
    "logistic": ("births", "low ~ age * smoke + factor(race) + lwt", "binomial"),
    "probit": ("births", "low ~ lwt + factor(race) * smoke", sm.families.Binomial(links.Probit())),
    "linear": ("births", "bwt ~ age * smoke + factor(race) + lwt", "gaussian"),
    "gamma": ("births", "bwt ~ lwt + factor(race) + smoke", sm.families.Gamma(links.Log())),
    "inverse": ("births", "bwt ~ lwt + factor(race) + smoke", "gamma"),
    "quasi": ("absences", "Days ~ Eth * Sex + Age + Lrn", "poisson"),
    "aliased": ("absences", "Days ~ Eth + Age * Lrn", "poisson"),
    "rate": ("claims", "Claims ~ factor(District) + Group + Age + offset(log(Holders))", "poisson"),
    "counts": ("herds", "cbind(incidence, size - incidence) ~ factor(period) + size", "binomial"),
}


def fitted(name, put=lambda frame: frame, formula=None, **options):
    data, own, family = MODELS[name]
    model = DistributedGLM.from_formula(formula or own, put(getattr(datasets, data)()), family)
    return model.fit(**({"scale": "X2"} if name == "quasi" else {}) | options)


def assert_as_in_r(name, rtol, *source):
    by_pearson = fitted(name, *source)
    # R's drop1 takes the dispersion from the deviance, and its anova from Pearson's statistic.
    by_deviance = by_pearson if by_pearson.scale == 1 else fitted(name, *source, scale="dev")
    for kind, results in (("drop1", by_deviance), ("anova", by_pearson)):
        table, expected = getattr(results, kind)(), ANALYSIS["tests"][name][kind]
        assert list(table.index) == expected["term"]
        assert list(table.df) == expected["df"]
        assert_allclose(table.statistic, expected["statistic"], rtol=rtol, atol=rtol)
        assert_allclose(np.log(table.pvalue), np.log(expected["pvalue"]), rtol=rtol, atol=10 * rtol)


@pytest.mark.parametrize("name", MODELS)
def test_drop1_and_anova_are_rs(name):
    assert_as_in_r(name, 1e-7)


def test_they_are_the_same_on_every_source(anywhere):
    assert_as_in_r("logistic", 1e-4, anywhere)


@pytest.mark.parametrize("name", MODELS)
def test_streamed_rows_give_the_same_in_every_family(name):
    assert_as_in_r(name, 1e-4, lambda rows: lambda: iter([rows[:30], rows[30:]]))


@pytest.mark.filterwarnings("ignore:P-values may be too small")
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("kind", ["HC2", "HC3"])
def test_hc2_and_hc3_are_rs(name, kind):
    results = fitted(name, cov_type=kind, cov_kwds={"bread": "expected"})
    assert_allclose(np.sort(results.bse.dropna()), ANALYSIS["tests"][name]["hc"][kind], rtol=1e-6)


def test_a_pair_of_models_is_compared_as_in_r(anywhere):
    full, small = fitted("logistic", anywhere), fitted("logistic", anywhere, "low ~ age + lwt")
    df, statistic, pvalue = ANALYSIS["pairs"]["logistic"]
    assert_allclose(full.compare_lr_test(small), (statistic, pvalue, df), rtol=1e-5)


def test_an_estimated_dispersion_gives_an_f_test():
    df, _, statistic, pvalue = ANALYSIS["pairs"]["gamma"]
    found = fitted("gamma").compare_lr_test(fitted("gamma", formula="bwt ~ lwt"))
    assert_allclose(found, (statistic, pvalue, df), rtol=1e-7)
    assert fitted("gamma").drop1().attrs["distribution"] == "F"


def test_the_submodels_share_their_passes(data):
    readings = []

    def pieces():
        readings.append(1)
        return iter([data[:600], data[600:]])

    formula = "binomial ~ x + z + g + h + C(k) + w + time + o"
    results = DistributedGLM.from_formula(formula, pieces, "binomial").fit()
    readings.clear()
    assert len(results.drop1()) == 8
    assert len(readings) <= 3


def test_a_linear_model_needs_no_rows(data):
    model = DistributedGLM.from_formula("gaussian ~ x + g + z", data, partitions="site")
    table = combine(model.confidence_densities()).anova()
    oracle = sm.stats.anova_lm(sm.formula.ols("gaussian ~ x + C(g) + z", data).fit())
    assert_allclose(table.statistic["z"], oracle.F["z"])
    assert_allclose(table, model.fit().anova())


def test_drop1_keeps_the_rows_that_a_dropped_term_lacks(data):
    data.loc[:200, "z"] = np.nan
    full = DistributedGLM.from_formula("poisson ~ x + z", data, "poisson").fit()
    fall = pooled("poisson ~ x", data.dropna(), "poisson").deviance - full.deviance
    assert_allclose(full.drop1().statistic["z"], fall)
    with pytest.raises(DataError, match="different rows: 999 and 1,200"):
        full.compare_lr_test(DistributedGLM.from_formula("poisson ~ x", data, "poisson").fit())


@pytest.mark.parametrize("lazily", [False, True])
def test_other_rows_with_the_same_totals_are_refused(data, lazily):
    one, other = data.index[data.binomial == 1][:2]
    frames = [data.drop(index=row) for row in (one, other)]
    full, small = (
        DistributedGLM.from_formula(
            formula, (lambda f=f: iter([f])) if lazily else f, "binomial"
        ).fit()
        for formula, f in zip(("binomial ~ x + z", "binomial ~ x"), frames, strict=True)
    )
    with pytest.raises((DataError, OptionError), match="rows"):
        full.compare_lr_test(small)


def test_nesting_is_judged_by_the_columns_and_not_by_their_names(data):
    def fit(formula, rows=data, family="poisson", **roles):
        return DistributedGLM.from_formula(formula, rows, family, **roles).fit()

    full = fit("poisson ~ bs(x, df=4) + log(time)")
    assert full.compare_lr_test(fit("poisson ~ x", exposure="time"))[2] == 4
    assert fit("poisson ~ x + z").compare_lr_test(fit("poisson ~ x", data[::-1]))[2] == 1
    for small in (
        fit("poisson ~ z"),
        fit("poisson ~ exp(x)"),
        fit("poisson ~ x", family="gaussian"),
    ):
        with pytest.raises(OptionError, match="not nested"):
            full.compare_lr_test(small)
    with pytest.raises(OptionError, match="fewer parameters"):
        fit("poisson ~ x").compare_lr_test(full)


def test_stored_and_constrained_results_can_be_compared(data, tmp_path):
    model = DistributedGLM.from_formula("poisson ~ x + z", data, "poisson")
    DistributedGLM.from_formula("poisson ~ x", data, "poisson").fit().save(tmp_path / "small.json")
    model.fit().save(tmp_path / "full.json")
    full, small = (
        DistributedGLMResults.load(tmp_path / f"{name}.json") for name in ("full", "small")
    )
    expected = model.fit().compare_lr_test(model.fit_constrained("z = 0"))
    assert_allclose(
        [full.compare_lr_test(small), model.fit().compare_lr_test(small)], [expected] * 2
    )
    with pytest.raises(UnavailableError, match="drop1 needs a pass"):
        full.drop1()


def test_varying_terms_stay_in_every_submodel(data):
    model = DistributedGLM.from_formula("binomial ~ x + g", data, "binomial", partitions="site")
    results, oracle = (
        model.fit(varying="Intercept"),
        pooled("binomial ~ x + g + C(site)", data, "binomial"),
    )
    expected = [pooled(f"binomial ~ {rest} + C(site)", data, "binomial").deviance for rest in "gx"]
    assert_allclose(results.drop1().statistic, np.array(expected) - oracle.deviance, rtol=1e-5)
    fall = pooled("binomial ~ x + g", data, "binomial").deviance - oracle.deviance
    assert_allclose(
        results.compare_lr_test(model.fit()), (fall, stats.chi2.sf(fall, 5), 5), rtol=1e-5
    )


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("further", ["", " + x + I(2 * x)"])
def test_a_raw_year_and_its_cube_give_the_tests_of_a_centred_one(data, family, further):
    def statistics(year):
        formula = f"{family} ~ year + I(year**2) + I(year**3){further}"
        model = DistributedGLM.from_formula(formula, data.assign(year=year), family)
        tests = (
            model.fit_constrained("I(year ** 3)").score_test(cov_type=c)
            for c in ("nonrobust", "HC0")
        )
        return [*model.fit().anova().statistic, *(float(next(iter(test))) for test in tests)]

    assert_allclose(statistics(1985.0 + data.cluster), statistics(data.cluster / 20 - 1), rtol=1e-4)


def test_a_separated_term_still_has_a_test(data):
    data.loc[data.g == "c", "binomial"] = 0
    with pytest.warns(ModacWarning, match="Separation"):
        results = DistributedGLM.from_formula("binomial ~ x + g", data, "binomial").fit()
    full = pooled("binomial ~ x + g", data, "binomial").deviance
    expected = [pooled(f"binomial ~ {rest}", data, "binomial").deviance - full for rest in "gx"]
    assert_allclose(results.drop1().statistic, expected, rtol=1e-5)
    assert list(results.drop1().df) == [1, 2]


def test_what_is_no_likelihood_ratio_test_is_said(data):
    model = DistributedGLM.from_formula("poisson ~ x + z", data, "poisson", partitions=3)
    with pytest.raises(UnavailableError, match="pooled maximum likelihood"):
        model.fit(rounds=1).anova()
    with pytest.warns(ModacWarning, match="cov_type does not enter"):
        model.fit(cov_type="HC0").drop1()
    with pytest.raises(OptionError, match="no term 'y'"):
        model.fit().drop1("y")
