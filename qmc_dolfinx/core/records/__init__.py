"""Plain records that many packages pass around: measurements, questions, events and meshes."""
