"""Answering other quantities from what a store already holds."""
