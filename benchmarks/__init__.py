"""Speed, memory and cost beside other tools. `python -m benchmarks` runs them all."""
