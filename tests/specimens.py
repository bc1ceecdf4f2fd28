"""Steel bars and beams in plane stress, with their closed forms. Units are N and mm."""

import numpy as np
import ufl
from bodies import box, held, plane, rollers, space, surface
from dolfinx import fem
from scipy.optimize import brentq

import dolfinx_ssnplast as ssn

E, NU, Y, H = 210e3, 0.3, 355.0, 2e3


def metal(**constants):
    return ssn.Material.from_uniaxial(**{"E": E, "nu": NU} | constants)


def sheet(length=1.0, cells=(2, 2), cell="quadrilateral"):
    """A rectangle of height 1."""
    return box(cell, cells, 0.0, (length, 1.0))


class Specimen:
    """A problem that is driven by one Constant. Its last condition is the grip."""

    def __init__(self, V, material, drive, L, bcs, **options):
        self.dim = V.mesh.geometry.dim
        options.setdefault("model", "plane_stress" if self.dim == 2 else "3d")
        self.problem = ssn.PlasticityProblem(V, material, L, bcs, **options)
        self.drive, self.grip = drive, bcs[-1]

    def follow(self, history, times, **options):
        def apply(t):
            self.drive.value = history(t)

        self.steps = list(ssn.load_path(self.problem, apply, times, max_halvings=0, **options))
        return self

    def ramp(self, value, steps=1):
        return self.follow(lambda t: value * t, np.arange(1, steps + 1) / steps)

    def at(self, field, x=0.3, y=0.3):
        return self.problem.evaluate(field, [[x, y, 0.3][: self.dim]])[0]

    def stress(self, y=0.3):
        return self.at("stress", y=y)[0, 0]

    def displacement(self, x):
        return self.at("displacement", x, 0.5)

    def force(self):
        return self.problem.reaction(self.grip)[0]

    def iterations(self):
        return max(step.report.iterations for step in self.steps)


def stretched_bar(material, domain=None, length=1.0, degree=2, **options):
    """Uniaxial stress, driven by the displacement of the end."""
    V = space(domain or sheet(), degree)
    drive = fem.Constant(V.mesh, 0.0)
    bcs = [*rollers(V), held(V, plane(0, length), drive, axis=0)]
    return Specimen(V, material, drive, None, bcs, **options)


def loaded_bar(material, domain=None, degree=2, **options):
    """Uniaxial stress, driven by the traction on the end."""
    V = space(domain or sheet(), degree)
    drive = fem.Constant(V.mesh, 0.0)
    L = drive * ufl.TestFunction(V)[0] * surface(V.mesh, plane(0, 1), 2)
    return Specimen(V, material, drive, L, rollers(V), **options)


def cantilever(material, domain, measure, degree=2, **options):
    """Clamped at x = 0, and driven by a transverse load on a measure."""
    V, drive = space(domain, degree), fem.Constant(domain, 0.0)
    L = drive * ufl.TestFunction(V)[1] * measure
    return Specimen(V, material, drive, L, [held(V, plane(0, 0))], **options)


def tensile_stress(curve, strain, modulus=E):
    """The root of modulus (strain - p) = curve(p), as a stress."""
    p = brentq(lambda p: modulus * (strain - p) - curve(p), 0, strain, xtol=1e-18)
    return modulus * (strain - p)


def beam_deflection(curve, moment, nearest, furthest):
    """Euler-Bernoulli tip deflection of a unit section that bends between two arms from the tip."""
    p = np.r_[0, np.geomspace(1e-14, 0.2, 4000)]
    stress, strain = np.r_[0, curve(p)], np.r_[0, curve(p) / E + p]
    y, curvature = (np.arange(400) + 0.5) / 800, np.r_[0, np.geomspace(1e-5, 0.3, 2000)]
    resisted = np.interp(np.outer(curvature, y), strain, stress) @ y / 400
    arm = np.linspace(nearest, furthest, 4001)[1::2]
    return np.mean(np.interp(moment(arm), resisted, curvature) * arm) * (furthest - nearest)
