"""Figures. Series differ in dash and marker as well as colour, so they read in grey and to the colour-blind."""
