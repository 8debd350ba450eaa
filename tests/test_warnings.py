"""modac collects and silences its warnings without touching the state of the process."""

import re
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import modac
from modac import sites
from modac.errors import AliasWarning, ModacWarning, PrecisionWarning, overheard, silenced, warn
from modac.sites.coordinator import Exchange


def test_overlapping_blocks_in_threads_keep_their_own_warnings():
    all_inside = threading.Barrier(3, timeout=60)

    def work(name):
        with silenced(), overheard() as texts:
            all_inside.wait()
            warn(name, ModacWarning)
            all_inside.wait()
        return texts

    with ThreadPoolExecutor(2) as pool, pytest.warns(ModacWarning) as shown:
        found = pool.map(work, ["a", "b"])
        all_inside.wait()
        warn("outside", ModacWarning)
        all_inside.wait()
    assert list(found) == [["a"], ["b"]]
    assert [str(one.message) for one in shown] == ["outside"]


def test_overheard_warnings_are_passed_on_once_at_the_users_line():
    with pytest.warns(AliasWarning) as shown, overheard("In m: ", ["old"]) as texts:
        for text in ("new", "old", "new"):
            warn(text, AliasWarning)
    assert texts == [str(one.message) for one in shown] == ["In m: new"]
    assert shown[0].filename == __file__


def test_silence_covers_the_chosen_categories_and_ends_with_an_error():
    with pytest.warns(Warning) as shown:
        with pytest.raises(KeyError), silenced(AliasWarning):
            warn("dropped", AliasWarning)
            warn("kept", PrecisionWarning)
            raise KeyError
        with silenced():
            warnings.warn("another package's", stacklevel=1)
        warn("later", AliasWarning)
    assert [str(one.message) for one in shown] == ["kept", "another package's", "later"]


def test_only_the_command_line_swaps_the_filters_of_the_process():
    root = Path(modac.__file__).parent
    swapping = [p for p in root.rglob("*.py") if "catch_warnings" in p.read_text("utf-8")]
    assert {path.parent.name for path in swapping} <= {"cli"}


def answers(plan, data, names="abc"):
    return [sites.site(plan, data[k::3], name=name, record=False) for k, name in enumerate(names)]


def test_studies_in_threads_keep_their_own_checks():
    data, _ = modac.simulate(900, 2, "gaussian", nonzeros=1)
    plan = sites.plan("y ~ x1 + x2")
    sound = answers(plan, data)
    odd = [*sound[:2], answers(plan, data.eval("x1 = 50 * x1"))[2]]
    checks = silenced()(lambda sent: Exchange(sent).warnings)
    alone = [checks(sound), checks(odd)]
    assert alone[1] and not alone[0]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(checks, [sound, odd] * 6)) == alone * 6


@pytest.mark.filterwarnings("error:Glyph")
def test_no_name_of_the_users_changes_how_the_report_writes_a_number(tmp_path):
    pytest.importorskip("matplotlib")
    slopes = ["p", "price"]
    data = pd.DataFrame(np.random.default_rng(1).normal(size=(600, 4)), columns=["y", "x", *slopes])
    data["y"] -= 2 * data[slopes].sum(axis=1)
    sent = answers(sites.plan("y ~ x + p + price", varying=slopes), data, ["東京", "b", "c"])
    sites.report(sent, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    table = page.partition("each site&#x27;s own")[2].partition("</table>")[0]
    cells = [float(cell) for cell in re.findall("<td>(.*?)</td>", table)]
    assert cells == pytest.approx(sites.combine(sent).varying_params.to_numpy().ravel(), rel=1e-3)
