"""Runs in a worker, or stands in for one."""
