name: etoile
