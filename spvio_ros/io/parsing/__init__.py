"""Text as people save it: encodings, tables, stamps, YAML and JSON."""
