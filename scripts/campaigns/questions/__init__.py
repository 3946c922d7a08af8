"""Families of cases that are built to mislead each question, and whose answers are known.

A family is a function in any module of this folder that is marked with `case.family`.
"""
