"""All that uses second derivatives: the check of an ending, covariance and implicit derivatives."""
