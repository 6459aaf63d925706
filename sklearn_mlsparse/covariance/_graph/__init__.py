"""Partitioning and ordering the vertices of a graph."""
