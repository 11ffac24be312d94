import pandapower as pp

from tests.balanced import assert_as_pandapower
from tests.nets import ring


def test_a_three_winding_transformer_as_pandapower_creates_it():
    """With no tap changer, its tap_changer_type is the text "nan"."""
    net = ring()
    pp.create_transformer3w_from_parameters(
        net, 0, 3, 5, 108, 21, 10.2, 40, 25, 15, 10, 7, 12, 0.3, 0.35, 0.4, 30, 0.4, 150, 330
    )
    assert_as_pandapower(net)
