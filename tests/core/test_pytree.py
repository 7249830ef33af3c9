import jax

from jaxopt_online import losses
from jaxopt_online.core.pytree import Pytree


def test_classes_with_the_same_fields_never_share_compiled_code():
    assert jax.tree.structure(losses.Logistic()) != jax.tree.structure(losses.Squared())
    traced = []
    note = jax.jit(lambda node: traced.append(type(node)))
    classes = [type(f"Class{number}", (Pytree,), {}) for number in range(40)]
    for cls in classes:
        note(cls())
    assert traced == classes
