"""PCD-CG: a Newton step found from products with the Hessian, which is never formed."""
