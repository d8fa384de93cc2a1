"""Immutable dataclasses that are pytrees."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, Self, dataclass_transform

import jax

from ipbc_jax._jax.describing import described
from ipbc_jax._jax.labels import checked_labels, keep_labels
from ipbc_jax._jax.static_leaves import with_static_leaves


def static(**kwargs: Any) -> Any:
    """Declare a field that is part of the tree's structure, so changing it recompiles."""
    return dataclasses.field(metadata={"static": True}, **kwargs)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class PyTree:
    """Base class whose subclasses become frozen dataclasses and pytree nodes.

    JAX rebuilds nodes around tracers and placeholders, so rebuilding skips `__init__`.
    That leaves `__post_init__` free to validate and convert what a user passes.
    """

    def __init_subclass__(cls) -> None:
        if "__post_init__" in vars(cls):
            cls.__post_init__ = _after_labels(vars(cls)["__post_init__"])  # type: ignore[attr-defined]
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        dynamic = [field.name for field in fields if field.name not in fixed]
        keys = [jax.tree_util.GetAttrKey(name) for name in dynamic]

        def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
            values = node.__dict__
            return [values[name] for name in dynamic], tuple(values[name] for name in fixed)

        def flatten_with_keys(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(node)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: Any, children: Iterable[Any]) -> Any:
            node = object.__new__(cls)
            node.__dict__.update(zip(fixed + dynamic, (*structure, *children), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        shown = {f.name: getattr(self, f.name) for f in fields if not f.name.startswith("_")}
        return described(type(self).__name__.lstrip("_"), shown)

    def __getstate__(self) -> dict[str, Any]:
        # With its labels, a pickle would need pandas to open.
        return {name: value for name, value in vars(self).items() if name != "_labels"}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        # An earlier release's pickle lacks the fields added since.
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        self._set(**{f.name: f.default for f in fields if f.default is not dataclasses.MISSING})
        self._set(**stored)

    def _set(self, **values: Any) -> None:
        """Store converted fields. For constructors only."""
        self.__dict__.update(values)

    def _replace(self, **values: Any) -> Self:
        """Copy with some fields changed, without validating again."""
        node = object.__new__(type(self))
        node.__dict__.update(self.__dict__, **values)
        return node


def _after_labels(convert: Callable[[Any], None]) -> Callable[[Any], None]:
    """Converting the fields drops their pandas labels, so those are checked and noted first."""

    @functools.wraps(convert)
    def post_init(node: Any) -> None:
        keep_labels(node, checked_labels(**vars(node)))
        convert(node)

    return post_init


def as_pytree_function(function: Callable[..., Any], name: str) -> Callable[..., Any]:
    """Make a plain function storable in a pytree; callables that are pytrees keep their leaves."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {type(function).__name__}.")
    is_plain = jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_plain else with_static_leaves(function)
