"""The first-order methods of Oviedo's paper and those that it compares itself with."""
