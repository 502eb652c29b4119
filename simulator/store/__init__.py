"""The run file: its writer and reader."""
