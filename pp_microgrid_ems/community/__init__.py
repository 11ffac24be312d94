"""Private: members, trade, bills and objectives, as one extension."""
