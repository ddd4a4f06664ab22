"""Survival tables from sums: observed, net, standardised and by cause. See docs/tables.md."""
