"""The depths of many candidates under one notion."""
