"""Designing a tariff that meets targets for use and revenue."""
