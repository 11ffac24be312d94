"""A pandapower net as an OpenDSS circuit, to hold the EMS's power flow against.

Nothing here uses the package. Transformers are built limb by limb from single-phase units, so their
phase shift and zero sequence come from the wiring and not from symmetrical components.
"""

import itertools

import numpy as np
import opendssdirect as dss
import pandas as pd

SQRT3 = np.sqrt(3)
ROTATION = np.exp(-2j * np.pi / 3 * np.arange(3))
# Stands for an impedance of zero, or of infinity, as a multiple of the others.
_TINY = 1e-8
# How far a winding's voltage leads that of its phase.
_LEAD_DEGREE = {"y": 0, "d": 30, "z": -30}


def phase_voltages(res_bus_3ph):
    """Complex and in per unit, bus by phase."""
    return _by_phase(
        lambda k: res_bus_3ph[f"vm_{k}_pu"] * np.exp(1j * np.radians(res_bus_3ph[f"va_{k}_degree"]))
    )


def phase_powers(table, side=""):
    """Complex and in MVA, element by phase."""
    return _by_phase(lambda k: table[f"p_{k}{side}_mw"] + 1j * table[f"q_{k}{side}_mvar"])


def sequences(phases):
    """Zero, positive and negative, along the last axis."""
    return np.asarray(phases) @ np.array([ROTATION**0, ROTATION.conj(), ROTATION]).T / 3


def _by_phase(column):
    return pd.DataFrame({phase: column(phase) for phase in "abc"})


def _value(row, column, otherwise):
    return otherwise if pd.isna(row.get(column)) else row[column]


def _pair(ohm):
    return f"[{ohm.real:.17g}, {ohm.imag:.17g}]"


def _impedance_pu(vk_percent, vkr_percent):
    return complex(vkr_percent, np.sqrt(vk_percent**2 - vkr_percent**2)) / 100


def _in_service(table):
    return table[table.in_service].iterrows()


class OpenDss:
    """Holds the net's lines, transformers and ext_grids. The caller adds loads and other sources.

    OpenDSS has one circuit at a time, so solve this one before making the next.
    """

    def __init__(self, net):
        self._net, self._numbers = net, itertools.count()
        dss.Text.Command("clear")
        dss.Text.Command(f"set defaultbasefrequency={net.f_hz}")
        dss.Text.Command("new circuit.reference bus1=unused")
        self.lines = {index: self._add_line(line) for index, line in _in_service(net.line)}
        self.ext_grids = {index: self._add_ext_grid(row) for index, row in _in_service(net.ext_grid)}
        for _, trafo in _in_service(net.trafo):
            self._add_two_winding(trafo)
        for _, trafo in _in_service(net.trafo3w):
            self._add_three_winding(trafo)

    def add_source(self, bus, voltage_pu, z0_ohm, z2_ohm, z1_ohm=None):
        """A positive-sequence voltage, ideal unless `z1_ohm` is given. With no `z0_ohm`, three-wire."""
        neutral = "" if z0_ohm else f"bus2=star{next(self._numbers)}.1.1.1"
        return self._new(
            "vsource",
            f"bus1=b{bus} {neutral} basekv={self._kv(bus)} pu={abs(voltage_pu)}",
            f"angle={np.angle(voltage_pu, deg=True)} z1={_pair(z1_ohm or _TINY * z2_ohm)}",
            f"z0={_pair(z0_ohm or z2_ohm)} z2={_pair(z2_ohm)}",
        )

    def add_machine(self, row, voltage_pu, is_grounded=True):
        """A `gen` or a grid-forming converter that holds this positive-sequence voltage."""
        base_ohm = self._kv(row.bus) ** 2 / row.sn_mva
        z0_ohm = 1j * row.x0_pu * base_ohm if is_grounded else None
        return self.add_source(row.bus, voltage_pu, z0_ohm, 1j * row.x2_pu * base_ohm)

    def add_induction_machine(self, row, slip):
        """The textbook circuit, at this slip for the positive sequence and at 2 - slip for the negative."""

        def impedance_ohm(slip):
            air_gap = 1 / (1 / (1j * row.xm_pu) + 1 / (row.rr_pu / slip + 1j * row.xr_pu))
            return (row.rs_pu + 1j * row.xs_pu + air_gap) * self._kv(row.bus) ** 2 / row.sn_mva

        return self.add_source(row.bus, 1e-30, None, impedance_ohm(2 - slip), impedance_ohm(slip))

    def add_load(self, bus, legs_mva, row=None):
        """Constant power in wye, unless the table's `row` says otherwise."""
        row = {} if row is None else row
        shares = []
        for power in "pq":
            z, i = (_value(row, f"const_{part}_{power}_percent", 0) / 100 for part in "zi")
            shares += [z, i, 1 - z - i]
        is_delta = row.get("type") == "delta"
        for k, mva in enumerate(legs_mva):
            if mva:
                self._new(
                    "load",
                    f"phases=1 bus1=b{bus}.{k + 1}.{(k + 1) % 3 + 1 if is_delta else 0}",
                    f"kv={self._kv(bus) / (1 if is_delta else SQRT3)}",
                    f"kw={1e3 * mva.real} kvar={1e3 * mva.imag}",
                    f"model=8 zipv=[{' '.join(map(str, shares))} 0] vminpu=0.1 vlowpu=0.05 vmaxpu=2",
                )

    def add_given_powers(self):
        """The net's loads, storage and sgens, at the powers in their tables."""
        for table, sign in (("load", 1), ("storage", 1), ("sgen", -1)):
            for _, row in _in_service(self._net[table]):
                if not _value(row, "grid_forming", False) and row.get("generator_type") != "async":
                    self.add_load(row.bus, [sign * row.scaling * complex(row.p_mw, row.q_mvar) / 3] * 3, row)
        for table, sign in (("asymmetric_load", 1), ("asymmetric_sgen", -1)):
            powers = phase_powers(self._net[table])
            for index, row in _in_service(self._net[table]):
                self.add_load(row.bus, sign * row.scaling * powers.loc[index], row)
        return self

    def solve(self):
        """The phase voltages, as `phase_voltages` gives them."""
        dss.Text.Command("set tolerance=1e-11 maxiterations=300 controlmode=off")
        dss.Text.Command("solve")
        volts = np.array(dss.Circuit.AllBusVolts()).view(complex)
        # The ideal sources' rounding can keep the flag from being set, so check the last change here.
        dss.Text.Command("solve")
        assert (
            np.abs(np.array(dss.Circuit.AllBusVolts()).view(complex) - volts).max()
            < 1e-7 * np.abs(volts).max()
        )
        by_node, buses = dict(zip(dss.Circuit.AllNodeNames(), volts, strict=True)), self._net.bus
        found = [[by_node[f"b{bus}.{k}"] for k in (1, 2, 3)] for bus in buses.index]
        return pd.DataFrame(found, buses.index, list("abc")).div(buses.vn_kv * 1e3 / SQRT3, axis=0)

    def drawn_mva(self, element):
        """On each phase of the element's first terminal."""
        dss.Circuit.SetActiveElement(element)
        return np.array(dss.CktElement.Powers()).view(complex)[:3] / 1e3

    def _kv(self, bus):
        return self._net.bus.vn_kv[bus]

    def _new(self, kind, *properties):
        name = f"{kind}.e{next(self._numbers)}"
        dss.Text.Command(" ".join(["new", name, *properties]))
        return name

    def _add_line(self, line):
        km, parallel = line.length_km, line.parallel
        values = [
            f"r{ours}={line[f'r{theirs}_ohm_per_km'] * km / parallel} "
            f"x{ours}={line[f'x{theirs}_ohm_per_km'] * km / parallel} "
            f"c{ours}={line[f'c{theirs}_nf_per_km'] * km * parallel}"
            for ours, theirs in (("1", ""), ("0", "0"))
        ]
        return self._new("line", f"bus1=b{line.from_bus} bus2=b{line.to_bus} length=1", *values)

    def _add_ext_grid(self, row):
        x2 = 1.1 * self._kv(row.bus) ** 2 / row.s_sc_max_mva / np.hypot(1, row.rx_max)
        voltage = row.vm_pu * np.exp(1j * np.radians(row.va_degree))
        return self.add_source(
            row.bus, voltage, row.x0x_max * x2 * (row.r0x0_max + 1j), x2 * (row.rx_max + 1j)
        )

    def _add_two_winding(self, row):
        hv, lv = _windings(row.vector_group)
        kv = {side: row[f"vn_{side}_kv"] for side in ("hv", "lv")}
        if pd.notna(row.tap_pos):
            kv[row.tap_side] *= 1 + (row.tap_pos - row.tap_neutral) * row.tap_step_percent / 100
        z, z0 = (_impedance_pu(row[f"vk{k}_percent"], row[f"vkr{k}_percent"]) for k in ("", "0"))
        neutral_ohm = complex(_value(row, "rn_ohm", 0), _value(row, "xn_ohm", 0))
        hv_is_grounded = hv.endswith("n")
        high = self._coils(row.hv_bus, hv, kv["hv"], 0, neutral_ohm * hv_is_grounded)
        low = self._coils(row.lv_bus, lv, kv["lv"], row.shift_degree, neutral_ohm * (not hv_is_grounded), hv)
        if lv[0] == "z":
            # Only the two halves carry the zero sequence, each at 1/√3 of its base current.
            star = [z - z0, 1.5 * z0, 1.5 * z0]
        else:
            assert z0 == z, "single-phase units have one impedance for all sequences"
            star = [z * _value(row, "si0_hv_partial", 0.5), z * (1 - _value(row, "si0_hv_partial", 0.5))]
            if pd.notna(row.get("mag0_percent")):
                # The tank of a three-limb core acts as a closed delta winding.
                star.append(abs(z0) * row.mag0_percent / 100 * np.exp(1j * np.arctan2(1, row.mag0_rx)))
                low += self._coils(f"tank{next(self._numbers)}", "d", 1.0, 0, 0)
        self._add_limbs(high + low, star, row.sn_mva * row.parallel)

    def _add_three_winding(self, row):
        sides, kinds = ("hv", "mv", "lv"), _windings(row.vector_group)
        hm, ml, lh = (
            _impedance_pu(row[f"vk_{one}_percent"], row[f"vkr_{one}_percent"])
            * (row.sn_hv_mva / min(row[f"sn_{one}_mva"], row[f"sn_{other}_mva"]))
            for one, other in (("hv", "mv"), ("mv", "lv"), ("lv", "hv"))
        )
        coils = self._coils(row.hv_bus, kinds[0], row.vn_hv_kv, 0, 0)
        for side, kind in zip(sides[1:], kinds[1:], strict=True):
            lag = row[f"shift_{side}_degree"]
            coils += self._coils(row[f"{side}_bus"], kind, row[f"vn_{side}_kv"], lag, 0, kinds[0])
        self._add_limbs(coils, [(hm + lh - ml) / 2, (hm + ml - lh) / 2, (ml + lh - hm) / 2], row.sn_hv_mva)

    def _coils(self, bus, kind, kv, lag_degree, neutral_ohm, primary=None):
        """For each coil of a limb, its voltage and its nodes on each of the three limbs.

        A secondary's coils go to whichever phases, and whichever way round, give the lag.
        """
        turn, way = 0, 1
        if primary:
            wanted_degree = lag_degree + _LEAD_DEGREE[primary[0]]
            ((turn, way),) = (
                (turn, way)
                for turn in range(3)
                for way in (1, -1)
                if (_LEAD_DEGREE[kind[0]] - wanted_degree - 120 * turn + 180 * (way < 0)) % 360 == 0
            )
        # Each winding has its own inner nodes, beyond the bus's three.
        inner = 10 * (1 + next(self._numbers))
        neutral = 0 if kind.endswith("n") and not neutral_ohm else inner
        if kind.endswith("n") and neutral_ohm:
            self._new("reactor", f"phases=1 bus1=b{bus}.{neutral} bus2=b{bus}.0 z={_pair(neutral_ohm)}")
        phase = [(limb + turn) % 3 + 1 for limb in range(3)]
        if kind[0] == "y":
            coils = [(kv / SQRT3, [(k, neutral) for k in phase])]
        elif kind[0] == "d":
            coils = [(kv, [(k, k % 3 + 1) for k in phase])]
        else:
            outer_halves = [(k, inner + k) for k in phase]
            inner_halves = [(neutral, inner + phase[limb - 1]) for limb in range(3)]
            coils = [(kv / 3, outer_halves), (kv / 3, inner_halves)]
        return [
            (coil_kv, ["b{}.{}.{}".format(bus, *ends[::way]) for ends in nodes]) for coil_kv, nodes in coils
        ]

    def _add_limbs(self, coils, star_pu, sn_mva):
        reactances = [100 * (one + other).imag for one, other in itertools.combinations(star_pu, 2)]
        for limb in range(3):
            self._new(
                "transformer",
                f"phases=1 windings={len(coils)}",
                *(
                    f"wdg={k + 1} bus={nodes[limb]} kv={kv} kva={sn_mva * 1e3 / 3} %r={100 * z.real}"
                    for k, ((kv, nodes), z) in enumerate(zip(coils, star_pu, strict=True))
                ),
                f"xscarray=[{' '.join(map(str, reactances))}]",
            )


def _windings(vector_group):
    kinds = []
    for letter in filter(str.isalpha, vector_group.lower()):
        kinds.append(kinds.pop() + "n" if letter == "n" else letter)
    return kinds
