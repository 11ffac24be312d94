"""Print the table of docs/validation.md: the CIGRE day beside Table II of Olivares et al."""

import pp_microgrid_ems as ems

_ROWS = {
    "peak load, MW": ("{peak_load_mw:.2f}", "4.81", "4.57"),
    "cost": ("{cost_eur:,.0f}", "16,405", "15,249"),
    "steps with feedback": ("{feedback_steps}", "80", "0"),
    "emergency starts, stops": ("{emergency_starts}, {emergency_stops}", "1, 6", "0, 24"),
    "steps with a limit broken in the plant": ("{violation_steps}", "", ""),
    "load shed, MWh": ("{shed_mwh:.2f}", "", ""),
}


def summary(network_model: str, is_stressed: bool) -> dict:
    net, profiles, settings = ems.load_case("cigre_mv_microgrid")
    settings.network_model = network_model
    if is_stressed:
        for table in (net.sgen, net.storage, net.load):
            table[["min_q_mvar", "max_q_mvar"]] = 0.0
    return ems.simulate(net, profiles, settings, progress=False).summary


if __name__ == "__main__":
    runs = [
        summary(model, is_stressed) for is_stressed in (False, True) for model in ("unbalanced", "balanced")
    ]
    kinds = [
        f"{kind}, {model}" for kind in ("paper", "ours", "stressed") for model in ("unbalanced", "balanced")
    ]
    print("| | " + " | ".join(kinds) + " |\n" + "|---" * 7 + "|")
    for label, (pattern, *in_paper) in _ROWS.items():
        print("| " + " | ".join([label, *in_paper, *(pattern.format(**run) for run in runs)]) + " |")
