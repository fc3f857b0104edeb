# Jackknife IV (JIVE1), with an intercept.
name: jive1
