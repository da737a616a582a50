"""Geo experiments: choose the regions, measure the lift, and pass it to a marketing mix."""

from dynmkt.data.cities import demo_data
from dynmkt.workflow.calls.geo_analysis import analyse
from dynmkt.workflow.calls.geo_design import design
from dynmkt.workflow.results.geo import Design, Experiment

__all__ = ["Design", "Experiment", "analyse", "demo_data", "design"]
