"""No check warns of, refuses or drops sound data in more than one draw of twenty."""

import pytest

from alphanet_pl.adapters.assembly import assemble
from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.adapters.objects.arrays import given_objects
from alphanet_pl.system.errors import of_kind
from tests.checks.ordinary import KINDS, draw

N_DRAWS = 21


@pytest.mark.parametrize("kind", KINDS)
def test_ordinary_data_raises_no_alarm(kind):
    alarms = []
    for seed in range(100, 100 + N_DRAWS):
        head, splits = draw(kind, seed)
        if seed % 2:
            # Label offsets are only searched for in a split that lacks the last class.
            features, labels = splits["val"]
            splits["val"] = features[labels < labels.max()], labels[labels < labels.max()]
        bundle = assemble(given_objects(head, splits), DataSettings(), None)
        warnings = of_kind(bundle.notes, "warning")
        assert warnings or len(bundle.val) == len(splits["val"][1])
        alarms += warnings[:1]
    assert len(alarms) < 0.05 * N_DRAWS, alarms
