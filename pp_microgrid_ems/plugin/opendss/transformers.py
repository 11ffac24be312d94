"""Transformers coil by coil, and the controls of regulators and capacitors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...network.branches import SQRT3
from ...network.phases import NEUTRAL, PHASES, ROTATION
from ...network.windings import SIDES, is_wye
from .element import Element, NotModelled, Row, Rows, letters

_COILS = {"1": "first", "2": "second", "3": "third", "max": "highest", "min": "lowest"}
_OF_PHASES = {"max": "highest", "min": "lowest", "avg": "mean"}


class _Winding(NamedTuple):
    bus: int
    coils: list[tuple[int, int]]
    vn_kv: float
    sn_mva: float
    r_percent: float
    is_open: bool
    is_wye: bool


def add_transformer(element: Element, rows: Rows) -> None:
    """Each winding's tap is taken into its rated voltage. A regulator takes it out again."""
    api = element.engine.Transformers
    api.Name(element.name)
    if api.NumWindings() > 3:
        raise NotModelled("it has more than three windings")
    windings = _windings(element, rows)
    first = windings[0]
    core_percent = complex(element.number("%noloadloss"), element.number("%imag"))
    columns: Row = {
        "pfe_kw": 10 * core_percent.real * first.sn_mva,
        "antifloat_ppm": element.number("ppm_antifloat"),
        "max_loading_percent": 0.1 * element.number("normhkva") / first.sn_mva,
        "in_service": element.is_enabled,
    }

    def short_circuit(one: int, other: int, x_percent: float, side: str = "") -> Row:
        """OpenDSS has all on the first winding's rating. pandapower has a test on the smaller of its two."""
        sn_mva = min(windings[one].sn_mva, windings[other].sn_mva) if side else first.sn_mva
        z_percent = (
            complex(windings[one].r_percent + windings[other].r_percent, x_percent) * sn_mva / first.sn_mva
        )
        return {f"vk{side}_percent": abs(z_percent), f"vkr{side}_percent": z_percent.real}

    table = "trafo" if len(windings) == 2 else "trafo3w"
    sides = _sides(element)
    if table == "trafo":
        # The core is at the terminals of the second winding.
        hv_share = float(sides[1] == "lv")
        columns |= short_circuit(0, 1, api.Xhl()) | {
            "sn_mva": first.sn_mva,
            "i0_percent": abs(core_percent),
            "leakage_resistance_ratio_hv": hv_share,
            "leakage_reactance_ratio_hv": hv_share,
            "shift_degree": _shift_degree(*(windings if hv_share else windings[::-1])),
        }
    else:
        columns |= short_circuit(0, 1, api.Xhl(), "_hv") | short_circuit(1, 2, api.Xlt(), "_mv")
        columns |= short_circuit(0, 2, api.Xht(), "_lv")
        columns |= {f"sn_{side}_mva": winding.sn_mva for side, winding in zip(sides, windings, strict=True)}
        columns |= {f"shift_{sides[k]}_degree": _shift_degree(first, windings[k]) for k in (1, 2)}
        columns |= {"i0_percent": abs(core_percent) * first.sn_mva / windings[1].sn_mva, "loss_side": "mv"}
    for side, winding in zip(sides, windings, strict=True):
        coils = " ".join(map(letters, winding.coils))
        columns |= {f"{side}_bus": winding.bus, f"vn_{side}_kv": winding.vn_kv, f"{side}_coils": coils}
        if winding.is_wye and winding.coils[0][1] < NEUTRAL:
            columns[f"{side}_is_wye"] = True
    index = rows.add(table, element, **columns)
    for winding in windings:
        if winding.is_open:
            et = "t" if table == "trafo" else "t3"
            rows.add("switch", element, bus=winding.bus, element=index, et=et, closed=False)


def _sides(element: Element) -> tuple[str, ...]:
    """Our name for each winding of the active transformer."""
    if element.engine.Transformers.NumWindings() == 3:
        return SIDES["trafo3w"]
    return ("lv", "hv") if _is_step_up(element) else ("hv", "lv")


def _windings(element: Element, rows: Rows) -> list[_Winding]:
    api = element.engine.Transformers
    count = element.phase_count
    are_delta = []
    for number in range(api.NumWindings()):
        api.Wdg(number + 1)
        are_delta.append(api.IsDelta())
    if count > 3 or (count == 2 and any(are_delta)):
        raise NotModelled(f"it has {count} phases{' in delta' * (count == 2)}")
    # Between a wye and a delta, the low-voltage side lags by 30 degrees, unless it is told to lead.
    is_hv_delta = are_delta[_is_step_up(element)]
    leads = element.text("leadlag") in ("lead", "euro")
    turn = -1 if are_delta[0] != are_delta[1] and is_hv_delta != leads else 1

    found = []
    for number, (bus, wires) in enumerate(
        zip(rows.buses_of(element), element.conductors.tolist(), strict=True)
    ):
        api.Wdg(number + 1)
        coil_kv = api.kV() * api.Tap()
        if are_delta[number] and count == 3:
            coils = [(wires[k], wires[(k + turn) % 3]) for k in range(3)]
        else:
            coils = [(wires[k], wires[count]) for k in range(count)]
            coil_kv /= SQRT3 if count > 1 else 1
            if not are_delta[number]:
                rows.ground_star_point(element, bus, wires[count])
        if any(start == end for start, end in coils):
            raise NotModelled("one of its coils is shorted")
        vn_kv = coil_kv * (SQRT3 if is_wye(coils) else 1)
        is_open = element.is_open[number] if element.is_open else False
        found.append(_Winding(bus, coils, vn_kv, api.kVA() / 1000, api.R(), is_open, not are_delta[number]))
    return found


def _is_step_up(element: Element) -> bool:
    """From its first winding to its second."""
    api = element.engine.Transformers
    api.Wdg(2)
    second_kv = api.kV()
    api.Wdg(1)
    return bool(api.kV() < second_kv)


def _shift_degree(high: _Winding, low: _Winding) -> float:
    """Only pandapower's own functions read it."""
    if len(high.coils) < 3:
        return 0.0
    phasors = np.append(ROTATION, [0, 0])
    high_pu, low_pu = (phasors[winding.coils[0][0]] - phasors[winding.coils[0][1]] for winding in (high, low))
    return float(np.angle(low_pu * high_pu.conjugate(), deg=True).round()) + 0.0


def add_regulator(control: Element, rows: Rows) -> None:
    if control.text("winding") != control.text("tapwinding") or control.number("ldc_z"):
        raise NotModelled("it moves another winding than it senses, or has an ldc_z")
    if control.flag("reversible") or control.flag("cogen"):
        rows.remarks["a regulator always regulates forward, also when its power reverses"].append(
            control.label
        )
    sensed_bus = control.text("bus").partition(".")[0]
    settings = {
        "vreg_v": control.number("vreg"),
        "band_v": control.number("band"),
        "vlimit_v": control.number("vlimit") or np.nan,
        "pt_ratio": control.number("remoteptratio" if sensed_bus else "ptratio"),
        "ct_primary_a": control.number("ctprim"),
        "r_ldc_v": control.number("r"),
        "x_ldc_v": control.number("x"),
        "sensed_coil": _COILS[control.text("ptphase")],
        "sensed_bus": rows.bus_index[sensed_bus] if sensed_bus else np.nan,
        "delay_s": control.number("delay"),
        "control_in_service": control.is_enabled and control.number("maxtapchange") > 0,
    }
    number = round(control.number("winding"))
    transformer = Element(control.engine, "transformer", control.text("transformer"), is_enabled=True)
    table, index = _made_of(transformer.label, rows)
    api = control.engine.Transformers
    api.Name(transformer.name)
    side = _sides(transformer)[number - 1]
    if any(
        (row["et"], row["element"], row["side"]) == (table, index, side) for row in rows.tables["regulator"]
    ):
        raise NotModelled("its winding has another regulator")
    api.Wdg(number)
    rows.tables[table][index][f"vn_{side}_kv"] /= api.Tap()
    step = (api.MaxTap() - api.MinTap()) / api.NumTaps()
    taps = {"tap_pos": api.Tap(), "tap_min": api.MinTap(), "tap_max": api.MaxTap()}
    positions = {name: round((tap - 1) / step, 9) + 0.0 for name, tap in taps.items()}
    rows.add(
        "regulator",
        transformer,
        et=table,
        element=index,
        side=side,
        **positions,
        tap_step_percent=100 * step,
        **settings,
    )


def _made_of(label: str, rows: Rows) -> tuple[str, int]:
    if label not in rows.made_of:
        raise NotModelled(f"it needs {label}, which is not imported")
    return rows.made_of[label]


def add_capacitor_control(control: Element, rows: Rows) -> None:
    kind = control.text("type")
    if kind not in ("voltage", "current", "kvar"):
        raise NotModelled(f'it switches by "{kind}", and not by voltage, current or kvar')
    name = control.text("capacitor")
    shunts = [row for row in rows.tables["shunt"] if row["name"] == name and row["q_mvar"] < 0]
    given = {
        name: control.number(name)
        for name in ("onsetting", "offsetting", "ptratio", "ctratio", "vmin", "vmax")
    }
    phases = {f"{way}_phase": control.text(f"{way}phase") for way in ("pt", "ct")}
    columns: Row = {"delay_s": control.number("delay"), "control_in_service": control.is_enabled}
    has_override = control.flag("voltoverride") and kind != "voltage"
    if not shunts or control.text("vbus"):
        raise NotModelled("its capacitor is in series, or it has a vbus")
    terminal = round(control.number("terminal")) - 1
    sensed_kind, _, sensed_name = control.text("element").partition(".")
    sensed = Element(control.engine, sensed_kind, sensed_name, is_enabled=True)
    sensed.activate()
    bus = rows.buses_of(sensed)[terminal]
    wires = sensed.conductors[terminal, : sensed.phase_count]
    for column, phase in phases.items():
        conductor = wires[min(int(phase), len(wires)) - 1] if phase.isdigit() else NEUTRAL
        columns[column] = PHASES[conductor] if conductor < NEUTRAL else _OF_PHASES.get(phase, "mean")
    if kind != "voltage":
        table, index = _made_of(sensed.label, rows)
        if table not in ("line", "trafo"):
            raise NotModelled(f"it measures {sensed.label}, which is no line or two-winding transformer here")
        columns[f"sensed_{table}"] = index

    leg_v = 1000 * rows.bus(bus)["vn_kv"] / (1 if shunts[0]["type"] == "delta" else SQRT3)
    pu_per_v = given["ptratio"] / leg_v
    units = {
        "voltage": ("vm_pu", pu_per_v),
        "current": ("i_ka", given["ctratio"] / 1000),
        "kvar": ("q_mvar", 1e-3),
    }
    quantity, factor = units[kind]
    columns |= {f"{way}_{quantity}": given[f"{way}setting"] * factor for way in ("on", "off")}
    if has_override:
        columns |= {f"override_{end}_vm_pu": given[f"v{end}"] * pu_per_v for end in ("min", "max")}
    for shunt in shunts:
        if "sensed_bus" in shunt:
            raise NotModelled("its capacitor has another control")
        shunt.update(columns, sensed_bus=bus)
