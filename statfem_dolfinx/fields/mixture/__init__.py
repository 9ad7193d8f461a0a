"""Fields that are averaged over several laws, such as those of many hyperparameters.

Component k has the weight wₖ, and its own law and maps. The mixture's variables are the nodal
values of its fields, so `fields` makes ordinary fields of them, under the `MixtureLaw` of `law`.
Components that share factorisations form a `group`. `marginals` has the exact quantiles, and
`spread` finds the standard deviation on a whole mesh from a few of the groups.
"""
