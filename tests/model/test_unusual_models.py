"""Unusual labels and families, where results are stored, combined or compared."""

import datetime
import decimal
import uuid

import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from modac import DistributedGLM, DistributedGLMResults, combine
from modac.errors import ModacError

LABELS = {
    "decimal": lambda k: decimal.Decimal(k) / 4,
    "uuid": lambda k: uuid.UUID(int=k),
    "duration": lambda k: datetime.timedelta(days=k),
    "time": lambda k: datetime.time(k),
}


@pytest.mark.parametrize("kind", LABELS)
@pytest.mark.parametrize("option", ["varying", "random"])
def test_partitions_whose_labels_are_stored_as_text_predict(data, kind, option, tmp_path):
    data["site"] = [LABELS[kind](k % 12) for k in range(len(data))]
    model = DistributedGLM.from_formula("gaussian ~ x", data, partitions="site")
    results = model.fit(**{option: "Intercept"})
    results.save(tmp_path / "fit.json")
    loaded = DistributedGLMResults.load(tmp_path / "fit.json")
    assert_allclose(loaded.predict(data), results.predict(data))


def test_links_with_other_distributions_are_neither_combined_nor_nested(data):
    def model(formula, df):
        family = families.Binomial(links.Probit(stats.t(df)))
        return DistributedGLM.from_formula(formula, data, family, partitions=2)

    big = model("binomial ~ x + z", 3)
    with pytest.raises(ModacError, match="families or links differ"):
        combine([big.confidence_densities()[0], model(big.formula, 9).confidence_densities()[1]])
    with pytest.raises(ModacError, match="families or links differ"):
        big.fit().compare_lr_test(model("binomial ~ x", 9).fit())
    assert big.fit().compare_lr_test(model("binomial ~ x", 3).fit())[2] == 1


def test_a_users_binomial_likelihood_is_used_in_pieces(data):
    class Shifted(families.Binomial):
        def loglike_obs(self, *args, **kwargs):
            return super().loglike_obs(*args, **kwargs) - 1

    llfs = [
        DistributedGLM.from_formula("binomial ~ x", lambda: [data], family).fit(sample_rows=0).llf
        for family in (Shifted(), "binomial")
    ]
    assert_allclose(llfs[0], llfs[1] - len(data))
