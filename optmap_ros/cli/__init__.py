"""The `optmap` command: one small file for each verb."""
