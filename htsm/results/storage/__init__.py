"""All that is saved or loaded. docs/file-format.md describes the file."""
