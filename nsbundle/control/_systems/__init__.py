"""State-space systems and plants: conversion, connection and modes."""
