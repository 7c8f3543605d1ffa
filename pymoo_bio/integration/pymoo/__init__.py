"""The components of the pymoo adapter: conversion of problems and populations, terminations, warm starts and hooks."""
