"""The stages by which `read_profiles` turns a file into profiles."""
