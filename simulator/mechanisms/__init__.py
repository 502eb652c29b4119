"""The dispatch programs and their certified reuse. Nothing here knows of files."""
