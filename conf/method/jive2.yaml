# Jackknife IV (JIVE2), with an intercept.
name: jive2
