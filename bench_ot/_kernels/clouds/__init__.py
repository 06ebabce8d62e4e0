"""Loops over a cloud's points: trees, bins, spreading and gathering, and gradients."""
