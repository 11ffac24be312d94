"""Private: who decides: the planner, the rules, the fallback and the supervisor."""
