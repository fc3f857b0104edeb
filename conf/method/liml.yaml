# Limited-information maximum likelihood, with an intercept.
name: liml
