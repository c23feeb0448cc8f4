"""The random flow behind one interface: the curl of a potential, a Darcy flow, or none."""
