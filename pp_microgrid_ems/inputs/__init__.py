"""Private: tables, profiles and files, read and checked."""
