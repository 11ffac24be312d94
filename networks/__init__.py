"""The bundled cases of pp-microgrid-ems, a folder each. Open one with `load_case`."""
