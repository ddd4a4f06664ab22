"""The rules that read a case's time, event, terms and stratum from its columns."""
